import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { forge, MiB, Scene, same, spoil } from '../support/audit-scene.ts'
import { storedBytes } from '../support/bytes.ts'
import { eventually } from '../support/devnet.ts'

const random = seededRandom('evening')
const graceMs = 3_600_000
const capacityBytes = 8 * MiB
const pieceBytes = 100_000 + 2 * 16

/** Three peers with a piece each of every segment. Nothing falls due for an audit, so all reads are for moves. */
async function start(segmentCount, timings = {}) {
  const shape = { storage: 3, auditors: 1, capacityBytes, timings: { auditEveryMs: 1000 * graceMs, ...timings } }
  const scene = await Scene.start(shape, { code: { k: 2, n: 3 } })
  const { network } = scene
  const files = Array.from({ length: segmentCount }, () => random(200_000))
  const ids = []
  for (const [i, bytes] of files.entries()) ids.push(await scene.put(`f${i}`, bytes))
  const auditor = network.peer('auditor-1')
  /** The auditor looks at the peers afresh, `aheadMs` later. */
  const later = (aheadMs = 60_000) => {
    network.aheadMs += aheadMs
    return scene.round(auditor)
  }
  const counts = async () => {
    const holders = (await Promise.all(ids.map((id) => scene.pieces(id)))).flat().map(({ peer }) => peer)
    const peers = network.peers.filter(({ roles }) => roles.includes('storage'))
    return peers.map(({ id }) => holders.filter((peer) => peer === id).length)
  }
  const join = async () => {
    const peer = await network.add('storage', { capacityBytes })
    await later()
    return peer
  }
  return Object.assign(scene, { files, ids, auditor, later, counts, join })
}

test('a peer that joins and stays gets its share, one copy for each piece, and one that comes and goes gets none', async () => {
  await using scene = await start(12)
  const { network, later } = scene
  using seen = scene.record()
  const joined = await scene.join()
  await network.stop(joined.name, 'storage-1')
  await later(graceMs / 2)
  for (const name of [joined.name, 'storage-1']) await network.start(name)
  await later()
  await later(graceMs - 120_000)
  assert.deepEqual(seen.of('combiner.combine'), [])

  await later(graceMs)
  assert.deepEqual(await scene.counts(), [9, 9, 9, 9])
  const coded = seen.of('combiner.combine').filter(({ request }) => request.point === undefined).length
  assert.ok(coded < 9)
  assert.equal(seen.bytesRead(), (9 + coded) * pieceBytes)
  await eventually(() => assert.equal(storedBytes([network.peer('storage-1')]), storedBytes([joined])))

  await later(2 * graceMs)
  assert.equal(seen.of('combiner.combine').length, 9)
  assert.deepEqual((await scene.vault.audit({ full: true })).failed, [])
  same(await scene.vault.get('f3'), scene.files[3])
})

test('moves keep to balance.rate, and 0 turns them off', async () => {
  await using scene = await start(8, { balanceBytesPerSecond: 0 })
  const { network, later } = scene
  using seen = scene.record()
  await scene.join()
  await later(2 * graceMs)
  assert.deepEqual([seen.of('combiner.combine'), seen.of('audits.space')], [[], []])

  network.timings.balanceBytesPerSecond = 10
  await later()
  await later(graceMs)
  assert.equal(seen.of('combiner.combine').length, 1)
  const paidMs = (1000 * seen.bytesRead()) / 10
  await later(0.9 * paidMs)
  assert.equal(seen.of('combiner.combine').length, 1)
  await later(0.1 * paidMs)
  assert.equal(seen.of('combiner.combine').length, 2)
})

test('peers of the last release are evened out by announcements that never change, and pieces that are not freed count as gone', async () => {
  await using scene = await start(8)
  const { network, later } = scene
  const joined = await network.add('storage', { capacityBytes })
  for (const peer of [joined, network.peer('storage-1')]) {
    peer.usedBytes = undefined
    peer.place.announce = () => {}
  }
  Object.assign(network.peer('storage-1'), { freeBytes: capacityBytes - 8 * pieceBytes })
  using _ = network.intercept((call, next) =>
    call.method === 'log.confirm' ? Promise.reject(new Error('off')) : next(),
  )
  using seen = scene.record()
  await later()
  for (let i = 0; i < 3; i++) await later(2 * graceMs)
  assert.deepEqual(await scene.counts(), [6, 6, 6, 6])
  assert.equal(seen.of('combiner.combine').length, 6)
  assert.ok(seen.of('audits.space').every(({ to }) => to !== joined.id))
})

test('a forged piece is never copied', async () => {
  await using scene = await start(2)
  for (const id of scene.ids) await forge((await scene.pieces(id))[0], spoil)
  const [forged] = await scene.pieces(scene.ids[0])
  const joined = await scene.join()
  await scene.network.stop(forged.peer)
  forged.host.capacityBytes = 3 * pieceBytes
  await scene.network.start(forged.peer)
  await scene.later(2 * graceMs)
  assert.equal((await scene.pieces(scene.ids[0]))[0].peer, joined.id)
  const { failed } = await scene.vault.audit({ full: true })
  assert.ok(!JSON.stringify(failed).includes(joined.id))
})

test('a peer that repair has emptied for a wrong answer is not filled again', async () => {
  await using scene = await start(4, { auditEveryMs: graceMs })
  const liar = scene.network.peer('storage-1')
  await scene.join()
  for (const id of scene.ids)
    await forge(
      (await scene.pieces(id)).find(({ peer }) => peer === liar.id),
      spoil,
    )
  for (let i = 0; i < 3; i++) await scene.later(2 * graceMs)
  assert.deepEqual(await scene.counts(), [0, 4, 4, 4])
})

test('a peer that is too old for the format gets nothing from writes, repair or evening', async () => {
  await using scene = await start(4)
  const { network, later, vault } = scene
  assert.equal(scene.open.log.state.format, 2)
  const old = Object.assign(await network.add('storage', { capacityBytes }), { format: 1 })
  using seen = scene.record()
  await later()
  await later(2 * graceMs)
  await network.stop('storage-1')
  await later()
  await later(2 * graceMs)
  await assert.rejects(vault.put('more', random(1000)), { message: /storage-4 .*too old for the vault's format/ })
  const asked = seen.calls.filter(({ to }) => to === old.id).map(({ method }) => method)
  assert.deepEqual([...new Set(asked)], ['audits.space'])
})
