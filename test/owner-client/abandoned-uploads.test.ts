import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { repairVault, voidAbandoned } from '../../owner-client/tasks/audit/audit.ts'
import { safetyDelayMs } from '../../protocol/limits.ts'
import { forge, Scene, same, spoil } from '../support/audit-scene.ts'
import { eventually } from '../support/devnet.ts'

const random = seededRandom('space')
const bytes = random(5000)
const hourMs = 3_600_000
let scene, network, auditor, kept

before(async () => {
  scene = await Scene.start({ storage: 4, auditors: 1 }, { code: { k: 2, n: 3 } })
  network = scene.network
  auditor = network.peer('auditor-1')
  kept = await scene.put('kept', bytes)
})
after(() => scene[Symbol.asyncDispose]())

async function abandon({ logged }) {
  using upload = scene.open.startUpload()
  const [{ segment }] = await upload.add(random(5000))
  await upload.finish()
  if (logged) await upload.shipment.logPending()
  return segment
}

/** Restarts the storage peers, since each sweeps soon after it starts. */
async function sweep() {
  for (const { name } of network.peers.filter(({ roles }) => roles.includes('storage'))) {
    await network.stop(name)
    await network.start(name)
  }
}

test('the auditor frees abandoned uploads, logged or not, when their lease has run out and no sooner', async () => {
  const ids = [await abandon({ logged: true }), await abandon({ logged: false })]
  network.aheadMs += hourMs / 2
  await scene.round(auditor)
  assert.deepEqual(
    ids.map((id) => scene.filesOf(id)),
    [3, 3],
  )
  network.aheadMs += hourMs
  await sweep()
  await eventually(() =>
    assert.deepEqual(
      ids.map((id) => scene.filesOf(id)),
      [0, 0],
    ),
  )
  same(await scene.vault.get('kept'), bytes)
})

test('one peer cannot have an upload voided by overstating its age', async () => {
  await network.stop(auditor.name)
  const id = await abandon({ logged: false })
  using _ = network.intercept((call, next) =>
    call.method === 'audits.holdings' && call.to === network.peer('storage-1').id
      ? { reply: { draining: false, damaged: [], unlogged: [{ segment: id, ageMs: 9 * hourMs }] } }
      : next(),
  )
  assert.deepEqual((await voidAbandoned(scene.open)).voided, [])
  network.aheadMs += hourMs
  assert.deepEqual((await voidAbandoned(scene.open)).voided, [id])
  assert.equal(scene.filesOf(id), 0)
})

test('the piece that an interrupted repair left behind is freed', async () => {
  await forge((await scene.pieces(kept))[2], spoil)
  {
    const error = { kind: 'unavailable', message: 'connection refused' }
    using _ = network.intercept((call, next) => (call.method === 'log.accept' ? { error } : next()))
    await assert.rejects(repairVault(scene.open), { kind: 'unavailable' })
  }
  assert.equal(scene.filesOf(kept), 4)
  network.aheadMs += hourMs
  assert.deepEqual((await voidAbandoned(scene.open)).strays, [kept])
  assert.equal(scene.filesOf(kept), 3)
})

test('a removed vault is kept in repair until it is due, and then the auditor purges it', async () => {
  await network.start(auditor.name)
  await scene.open.log.append(() => ({ actions: [{ type: 'remove' }] }))
  network.aheadMs += safetyDelayMs - hourMs
  await scene.round(auditor)
  assert.ok(auditor.events.some(({ event, subject }) => event === 'repaired' && subject === kept))
  assert.equal(scene.filesOf(kept), 3)
  network.aheadMs += hourMs
  await scene.round(auditor)
  assert.equal(scene.filesOf(kept), 0)
})
