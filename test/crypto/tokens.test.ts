import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { predictRelayAnswer, RelayCheck } from '../../crypto/audit/relay-check.ts'
import { samplePositions } from '../../crypto/audit/sampling.ts'
import { challengeOf, predictAnswer, repaysTokens, TokenAnswer, TokenMaker } from '../../crypto/audit/tokens.ts'
import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { rowOf } from '../../crypto/erasure/code.ts'
import { combine } from '../../crypto/erasure/kernel.ts'
import { randomBelow, seededRandom } from '../../crypto/random.ts'

const random = seededRandom('tokens')
const secret = random(32)

function segmentOf(k, stripes, blockBytes) {
  const shape = { stripes, blockBytes }
  const sources = Array.from({ length: k }, () => random(stripes * blockBytes))
  const blockOf = (piece, stripe) => piece.subarray(stripe * blockBytes, (stripe + 1) * blockBytes)
  const fed = (sink, pieces) => {
    for (let stripe = stripes - 1; stripe >= 0; stripe--) {
      sink.add(
        stripe,
        pieces.map((piece) => blockOf(piece, stripe)),
      )
    }
    return sink.finish()
  }
  return {
    pieceAt: (point) => combine([rowOf(point, k)], sources)[0],
    tokens: (count) => fed(new TokenMaker(secret, shape, k, { count }), sources),
    answer(index, piece) {
      const answer = new TokenAnswer(challengeOf(secret, index), shape)
      for (const stripe of answer.stripes) answer.add(stripe, blockOf(piece, stripe))
      return answer.finish()
    },
    relayed: (pieces = sources) => fed(new RelayCheck(secret, shape, pieces.length), pieces),
  }
}

test('tokens and the relay check predict the answer of any row, at any shape', () => {
  const check = (k, stripes, blockBytes, point) => {
    const { pieceAt, tokens, answer, relayed } = segmentOf(k, stripes, blockBytes)
    assert.equal(toHex(answer(1, pieceAt(point))), toHex(predictAnswer(tokens(2)[1], point)))
    assert.equal(toHex(relayed([pieceAt(point)])[0]), toHex(predictRelayAnswer(relayed(), point)))
  }
  const between = (min, max) => fc.integer({ min, max })
  fc.assert(fc.property(between(1, 32), between(1, 9), between(17, 5000), fc.nat(255), check), { seed: 1, numRuns: 40 })
  check(4, 3, 65_536, 200)
})

test('an audit catches damage to 1% of a piece 99 times in 100, in one run or one bit a word', () => {
  const { pieceAt, tokens, answer } = segmentOf(2, 64, 6400)
  const run = pieceAt(9).fill(0, 100_000, 104_096)
  const scattered = pieceAt(9)
  for (let at = 7; at < scattered.length; at += 1600) scattered[at] ^= 1
  const expected = tokens(500).map((token) => predictAnswer(token, 9))
  assert.equal(new Set(expected.map(toHex)).size, 500)
  for (const damaged of [run, scattered]) {
    assert.ok(expected.filter((right, i) => equalBytes(answer(i, damaged), right)).length <= 5)
  }
})

test('peers that agree on a consistent fake all fail', () => {
  const [real, fake] = [segmentOf(4, 8, 4096), segmentOf(4, 8, 4096)]
  const [token] = real.tokens(1)
  for (const point of [0, 1, 2, 3, 17, 90, 143, 255]) {
    assert.ok(!equalBytes(fake.answer(0, fake.pieceAt(point)), predictAnswer(token, point)))
  }
})

test('the relay check catches one flipped bit anywhere, and swapped stripes', () => {
  const { pieceAt, relayed } = segmentOf(4, 3, 1001)
  const expected = predictRelayAnswer(relayed(), 77)
  const piece = pieceAt(77)
  for (let at = 0; at < piece.length; at++) {
    assert.ok(!equalBytes(relayed([piece.with(at, piece[at] ^ (1 << randomBelow(random, 8)))])[0], expected))
  }
  assert.ok(!equalBytes(relayed([Buffer.concat([piece.subarray(1001), piece.subarray(0, 1001)])])[0], expected))
})

test('samples are distinct and reach every position evenly', () => {
  const hits = new Array(10).fill(0)
  for (let i = 0; i < 3000; i++) {
    const positions = samplePositions(random, 10, 3)
    assert.equal(new Set(positions).size, 3)
    for (const position of positions) hits[position]++
  }
  assert.ok(hits.every((count) => Math.abs(count - 900) < 100))
})

test('a shape or block that does not fit is refused, and no answer skips a stripe', () => {
  const shape = { stripes: 2, blockBytes: 64 }
  assert.throws(() => new TokenAnswer(secret, { stripes: 2 ** 16, blockBytes: 2 ** 16 }), { name: 'InvalidError' })
  assert.throws(() => new TokenAnswer(secret, shape).add(0, random(63)), { name: 'InvalidError' })
  assert.throws(() => new RelayCheck(secret, shape, 1).add(2, [random(64)]), { name: 'InvalidError' })
  assert.throws(() => new TokenAnswer(secret, shape).finish(), /never added/)
  assert.throws(() => new RelayCheck(secret, shape, 1).finish(), /every stripe/)
  assert.deepEqual([shape, { stripes: 64, blockBytes: 8192 }].map(repaysTokens), [false, true])
})
