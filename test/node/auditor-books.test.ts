import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { forge, MiB, Scene, spoil } from '../support/audit-scene.ts'
import { backUp, behindBack } from '../support/peer-disks.ts'

const hourMs = 3_600_000
const monthsMs = 2000 * hourMs
let scene, network, auditor, id
let auditorAheadMs = 0

before(async () => {
  scene = new Scene()
  await scene.startNetwork({ storage: 4, keyservers: 1 })
  network = scene.network
  const { clock } = network
  network.clock = { ...clock, now: () => clock.now() + auditorAheadMs }
  auditor = await network.add('auditor')
  const own = network.clock
  network.clock = clock
  const surroundings = network.surroundings.bind(network)
  network.surroundings = (caller, ...rest) => ({
    ...surroundings(caller, ...rest),
    ...(caller.id === auditor.id && { clock: own }),
  })
  await scene.create({ code: { k: 1, n: 3 }, threshold: { t: 1, m: 1 } })
  id = await scene.put('file', seededRandom('books')(MiB / 4))
})
after(() => scene[Symbol.asyncDispose]())

const holders = async () => (await scene.pieces(id)).map(({ peer }) => peer)

/** Lets time pass, and asserts that the auditor then audits, and neither accuses nor repairs. */
async function auditsInPeace(message, aheadMs = hourMs) {
  const from = auditor.events.length
  using seen = scene.record()
  network.aheadMs += aheadMs
  await scene.round(auditor)
  assert.equal(seen.of('audits.challenge').length, 3, message)
  const events = auditor.events.slice(from).map(({ event }) => event)
  assert.deepEqual(
    events.filter((event) => /failed|repaired/.test(event)),
    [],
    message,
  )
}

test("rot in the auditor's rows stops no audit, and gets nobody accused or replaced", async () => {
  await auditsInPeace('at first')
  const [vault, [peer]] = [scene.vault.id, await holders()]
  for (const rot of [
    'UPDATE batches SET unspent = unspent + 64',
    'UPDATE batches SET seq = 1 << 62',
    'UPDATE audited SET ms = 1 << 62',
    "UPDATE audited SET subject = 'f' || subject",
    "UPDATE audits SET peer = 'x' || peer, checked = 1 << 62",
    `INSERT INTO findings VALUES ('${vault}', '${id}', '${peer}', 'wrong', 'rot', 'found', 0, 0)`,
    `INSERT INTO lapses VALUES ('${vault}', '${peer}', 'silent', 1 << 40, 9, 0)`,
  ]) {
    behindBack(auditor, rot)
    await auditsInPeace(rot)
  }
  const { health, peers } = await scene.vault.status()
  assert.deepEqual([health, peers.every(({ lastAudit }) => lastAudit.by === 'auditor')], ['healthy', true])
})

test('a clock that jumps months ahead cuts no grace short, and audits go on once it is put right', async () => {
  const before = await holders()
  await network.stop(before[0])
  await scene.round(auditor)
  auditorAheadMs = monthsMs
  await scene.round(auditor)
  auditorAheadMs = 0
  assert.deepEqual(await holders(), before)
  assert.ok((await scene.vault.status()).lastAuditMs <= network.clock.now())
  await network.start(before[0])
  await auditsInPeace('after the jump', 0)
})

test('a finding in a restored copy is checked again before anything is moved', async () => {
  const [piece] = await scene.pieces(id)
  let restore
  {
    const error = { kind: 'unavailable', message: 'busy' }
    using _ = network.intercept((call, next) => (call.method.startsWith('combiner.') ? { error } : next()))
    let blocks
    await forge(piece, (read) => {
      blocks = read.map((block) => Buffer.from(block))
      spoil(read)
    })
    network.aheadMs += hourMs
    await scene.round(auditor)
    assert.equal(behindBack(auditor, "SELECT 1 FROM findings WHERE peer = ? AND reason != 'rot'", piece.peer).length, 1)
    restore = await backUp(network, auditor.name)
    await network.stop(auditor.name)
    await forge(piece, (read) => read.splice(0, read.length, ...blocks))
  }
  await restore()
  await auditsInPeace('after the restore', 0)
})
