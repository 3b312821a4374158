import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { toHex } from '../../crypto/bytes.ts'
import { seededRandom } from '../../crypto/random.ts'
import { cancelDrain, drainProgress, orderDrain } from '../../network/drain.ts'
import { auditVault } from '../../owner-client/tasks/audit/audit.ts'
import { vaultStatus } from '../../owner-client/tasks/audit/status.ts'
import { systemDisk } from '../../platform/disk.ts'
import { damageStripe, forge, MiB, Scene, same, spoil } from '../support/audit-scene.ts'
import { eventually } from '../support/devnet.ts'

const random = seededRandom('auditor')
const bytes = random(MiB)
const hourMs = 3_600_000
let scene, network, auditor, id

before(async () => {
  scene = await Scene.start({ storage: 7, auditors: 1 }, { code: { k: 2, n: 5 } })
  network = scene.network
  auditor = network.peer('auditor-1')
  id = await scene.put('file', bytes)
})
after(() => scene[Symbol.asyncDispose]())

const holders = async () => (await scene.pieces(id)).map(({ peer }) => peer)
const settled = () => eventually(async () => assert.equal((await vaultStatus(scene.open)).health, 'healthy'))

/** Moves the clock on, and waits for a whole round of the auditor's after that. */
async function round(aheadMs = 0) {
  network.aheadMs += aheadMs
  await scene.round(auditor)
}

test('a new vault delegates, and the auditor uses the tokens of the writer without reading a piece', async () => {
  assert.equal(scene.vault.info.auditor, auditor.id)
  using seen = scene.record()
  await round(hourMs)
  assert.equal(seen.of('audits.challenge').length, 5)
  assert.equal(seen.bytesRead(), 0)
  const { peers, lastAuditMs, warnings } = await vaultStatus(scene.open)
  assert.ok(lastAuditMs && peers.every(({ lastAudit }) => lastAudit.by === 'auditor' && lastAudit.failed === 0))
  assert.deepEqual(warnings, [])
})

test('a peer that is back within the grace keeps its pieces, and one that is not is replaced with k pieces of traffic', async () => {
  const [first] = await scene.pieces(id)
  const before = await holders()
  await network.stop(first.peer)
  await round()
  await round(hourMs / 2)
  await network.start(first.peer)
  await round(hourMs)
  assert.deepEqual(await holders(), before)

  await network.stop(first.peer)
  await round()
  using seen = scene.record()
  await round(hourMs)
  const [replacement] = await scene.pieces(id)
  assert.ok(!before.includes(replacement.peer))
  assert.equal(replacement.point, 0, 'the lost row is back, so reads need no decoding')
  assert.equal(seen.bytesRead(), 2 * first.shape.pieceBytes)
  assert.equal(
    seen.bytesRead(({ from }) => from !== replacement.peer),
    0,
  )
  assert.deepEqual(seen.of('keys.share'), [])
  assert.ok(!scene.open.log.state.epochs[0].holders.includes(first.peer))
  assert.ok(
    (await vaultStatus(scene.open)).repairs.some(({ from, outcome }) => from === first.peer && outcome === 'done'),
  )

  await network.start(first.peer)
  await eventually(() => assert.equal(scene.filesOf(id), 5))
})

test('once repair has settled, rounds move no data and write no entry', async () => {
  using seen = scene.record()
  for (let i = 0; i < 3; i++) await round(hourMs)
  assert.equal(seen.of('audits.challenge').length, 15)
  assert.deepEqual([seen.bytesRead(), seen.of('log.accept'), seen.of('combiner.combine')], [0, [], []])
})

test('a peer that answers wrongly loses its piece at once', async () => {
  const liar = (await scene.pieces(id))[3]
  await forge(liar, spoil)
  await round(hourMs)
  assert.ok(!(await holders()).includes(liar.peer))
  assert.ok(auditor.events.some(({ event, peer }) => event === 'a holder failed an audit' && peer === liar.host.name))
  assert.deepEqual((await auditVault(scene.open, { full: true })).failed, [])
})

test('a peer that answers the roll call and no challenge is replaced in the end, and never called wrong', async () => {
  const { peer, host } = (await scene.pieces(id))[1]
  const error = { kind: 'unavailable', message: "it cannot read the vault's log" }
  using _ = network.intercept((call, next) =>
    call.to === peer && call.method === 'audits.challenge' ? { error } : next(),
  )
  const eventsBefore = auditor.events.length
  await round(hourMs)
  await round(hourMs)
  assert.ok((await holders()).includes(peer))
  await round(hourMs)
  assert.ok(!(await holders()).includes(peer))
  assert.ok(
    !auditor.events
      .slice(eventsBefore)
      .some((one) => one.event === 'a holder failed an audit' && one.peer === host.name),
  )
})

test('a peer whose proof is refused gets no grace', async () => {
  const { peer } = (await scene.pieces(id))[2]
  using _ = scene.refuse(peer, auditor)
  await round()
  assert.ok(!(await holders()).includes(peer))
})

test('no token is used twice, across restarts, a lost database and the renewal of a batch', async () => {
  using seen = scene.record()
  for (let i = 0; i < 20; i++) {
    if (i % 5 === 1) {
      await network.stop(auditor.name)
      if (i === 16) writeFileSync(join(auditor.dir, 'auditor.db'), random(8192))
      await network.start(auditor.name)
    }
    if (i === 15) await scene.put('other', random(MiB))
    await round(hourMs)
  }
  await auditVault(scene.open)
  const asked = seen.of('audits.challenge').map(({ to, request }) => `${to} ${toHex(request.seed)}`)
  assert.ok(asked.length >= 20 * 5)
  assert.equal(new Set(asked).size, asked.length)
  assert.ok(auditor.events.some(({ event }) => event.startsWith('the database is damaged')))
  assert.equal(
    seen.of('audits.challenge').filter(({ from, request }) => from === auditor.id && request.whole).length,
    3 * 5,
  )
})

test('scrubbing finds one flipped bit, tells the operator, and has just that stripe mended in place', async () => {
  const piece = (await scene.pieces(id))[4]
  const before = await holders()
  await network.stop(piece.peer)
  damageStripe(piece, 3)
  using seen = scene.record()
  await scene.startWith(piece.peer, { auditEveryMs: 100 })
  await eventually(() => assert.ok(piece.host.events.some(({ event }) => event === 'mended a piece')))
  assert.ok(piece.host.events.some(({ event, segment }) => event === 'a piece is damaged' && segment === id))
  assert.deepEqual(seen.of('audits.challenge'), [], 'no audit found it')
  assert.equal(seen.bytesRead(), 2 * piece.shape.blockBytes)
  assert.deepEqual(await holders(), before)
  await network.stop(piece.peer)
  await network.start(piece.peer)
})

test('a storage peer with a damaged database says so, starts, and keeps its pieces and codewords without fetching them', async () => {
  await scene.open.log.sync()
  const piece = (await scene.pieces(id)).find(({ peer }) => scene.open.log.state.epochs[0].holders.includes(peer))
  await network.stop(piece.peer)
  writeFileSync(join(piece.host.dir, 'storage.db'), random(8192))
  using seen = scene.record()
  await network.start(piece.peer)
  assert.ok(piece.host.events.some(({ event }) => event.startsWith('the database is damaged')))
  assert.equal(readFileSync(join(piece.host.dir, 'storage.db.damaged')).length, 8192)
  await round(hourMs)
  assert.equal(seen.bytesRead(), 0)
  assert.equal(seen.of('codewords.keep').length, 0)
  assert.deepEqual((await auditVault(scene.open)).failed, [])
})

test('a draining peer hands over its pieces and codewords, and reports when none is left', async () => {
  const { peer, host } = (await scene.pieces(id))[0]
  const disk = systemDisk(host.dir)
  await orderDrain(disk, random)
  await eventually(async () => assert.deepEqual(await drainProgress(disk, 'storage'), []))
  assert.ok(!(await vaultStatus(scene.open)).peers.some((holder) => holder.peer === peer))
  assert.equal(host.freeBytes, 0)
  await cancelDrain(disk)
  await eventually(() => assert.ok(host.freeBytes > 0))
})

test('the data and its key outlive every peer that first held them', async () => {
  await settled()
  for (const { name } of network.peers.filter(({ roles }) => roles.includes('storage'))) {
    await network.add('storage')
    await network.stop(name)
    await round()
    await round(hourMs)
  }
  const returned = network.client({ like: scene.client })
  same(await (await returned.vault('files')).get('file'), bytes)
})
