import assert from 'node:assert/strict'
import { test } from 'node:test'
import { shapeOf } from '../../crypto/segment.ts'
import { rankByCapacity, rankPeers } from '../../protocol/placement.ts'
import { planMoves } from '../../protocol/repair/evening.ts'

const [MiB, GB] = [2 ** 20, 1e9]
const subjects = Array.from({ length: 2000 }, (_, i) => `segment ${i}`)
const peer = (id, freeBytes, usedBytes = undefined, zone = id) => ({ id, zone, freeBytes, usedBytes })
const many = (count, bytes) => Array.from({ length: count }, (_, i) => peer(`peer ${i}`, bytes, 0))
const firsts = (peers, id) => subjects.filter((subject) => rankByCapacity(peers, subject)[0].id === id).length

function assertShare(count, share) {
  const expected = share * subjects.length
  assert.ok(Math.abs(count - expected) < 4 * Math.sqrt(expected * (1 - share)), `${count}, for about ${expected}`)
}

test('a peer comes first in proportion to its capacity, however full it is', () => {
  const peers = [peer('small', 500 * GB, 0), peer('large', 1000 * GB, 15_000 * GB), peer('old', 3500 * GB)]
  assertShare(firsts(peers, 'small'), 0.5 / 20)
  assertShare(firsts(peers, 'large'), 16 / 20)
  assertShare(firsts(peers, 'old'), 3.5 / 20)
})

test('a boast counts for 32 times the median, and never for more than one zone', () => {
  assertShare(firsts([...many(16, GB), peer('liar', 2 ** 53 - 1, 2 ** 53 - 1)], 'liar'), 32 / 48)
  const peers = [...many(3, GB), peer('liar', 1e15, 0, 'den'), peer('friend', 1e15, 0, 'den')]
  for (const subject of subjects.slice(0, 50)) assert.equal(rankByCapacity(peers, subject).at(-1).zone, 'den')
})

test('the order of key servers does not depend on the space that they announce', () => {
  const sized = many(9, GB).map((one, i) => ({ ...one, freeBytes: 10 ** i }))
  const order = (peers) => rankPeers(peers, 'vault').map(({ id }) => id)
  assert.deepEqual(order(sized), order(many(9, GB)))
})

/** Stores segments at 2 of 4 on the first `writable` peers, and evens out until no move is left. */
function evenOut(capacities, { writable, segmentCount, zoneOf = (id) => id }) {
  const fills = capacities.map((capacityBytes, i) => {
    return { id: `peer ${i}`, capacityBytes, usedBytes: 0, mayGive: true, mayTake: true }
  })
  const first = fills.slice(0, writable).map((fill) => ({ id: fill.id, zone: zoneOf(fill.id), fill }))
  const segments = subjects.slice(0, segmentCount).map((id, i) => {
    const segment = { id, k: 2, size: (1 + (i % 4)) * MiB }
    const chosen = rankPeers(first, id).slice(0, 4)
    for (const { fill } of chosen) fill.usedBytes += shapeOf(segment).pieceBytes
    return { ...segment, holders: chosen.map((one, point) => ({ peer: one.id, point })) }
  })
  let moves = 0
  for (let before = -1; moves > before; ) {
    before = moves
    for (const { segment, from, to } of planMoves(fills, segments, zoneOf)) {
      segment.holders.find((holder) => holder.peer === from.id).peer = to.id
      from.usedBytes -= shapeOf(segment).pieceBytes
      to.usedBytes += shapeOf(segment).pieceBytes
      assert.ok(++moves < 4 * segmentCount, 'it does not come to rest')
    }
  }
  return { fills, segments, moves }
}

test('moves bring peers of unlike sizes within 10% of even, and then end', () => {
  const capacities = [500, 500, 500, 500, 250, 1000, 800, 300].map((size) => size * MiB)
  const { fills, segments } = evenOut(capacities, { writable: 5, segmentCount: 300 })
  const total = (field) => fills.reduce((sum, fill) => sum + fill[field], 0)
  const even = total('usedBytes') / total('capacityBytes')
  for (const { usedBytes, capacityBytes } of fills) assert.ok(Math.abs(usedBytes / capacityBytes / even - 1) < 0.1)
  for (const { holders } of segments) assert.equal(new Set(holders.map((holder) => holder.peer)).size, 4)
})

test('a peer that joins a zone relieves that zone alone, where each zone has one piece', () => {
  const zoneOf = (id) => `zone ${Number(id.slice(5)) % 4}`
  const { fills, segments } = evenOut(Array(5).fill(500 * MiB), { writable: 4, segmentCount: 100, zoneOf })
  for (const { holders } of segments) assert.equal(new Set(holders.map((holder) => zoneOf(holder.peer))).size, 4)
  assert.ok(fills[4].usedBytes > 0.45 * fills[1].usedBytes)
})

test('nothing moves in a network that is all but empty', () => {
  assert.equal(evenOut(Array(5).fill(500 * GB), { writable: 4, segmentCount: 100 }).moves, 0)
})
