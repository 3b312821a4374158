import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { decodingRows, drawPoint, rowOf } from '../../crypto/erasure/code.ts'
import { combine, combineWords } from '../../crypto/erasure/kernel.ts'
import { maxDecodes, reconstructStripe } from '../../crypto/erasure/reconstruct.ts'
import { sample, seededRandom } from '../../crypto/random.ts'

const random = seededRandom('erasure')
const range = (count) => [...Array(count).keys()]
const hex = (blocks) => blocks.map(toHex)

function shiftAndAdd(a, b) {
  let product = 0
  for (let bit = 7; bit >= 0; bit--) product = (product << 1) ^ (product & 0x80 ? 0x11d : 0) ^ ((b >> bit) & 1 ? a : 0)
  return product
}

const plainCombination = (row, blocks) =>
  blocks[0].map((_, at) => blocks.reduce((sum, block, i) => sum ^ shiftAndAdd(row[i], block[at]), 0))

function codedStripe(k, n, blockBytes = 40) {
  const blocks = range(k).map(() => random(blockBytes))
  const points = range(k)
  while (points.length < n) points.push(drawPoint(k, points, random))
  const pieces = points.map((point) => ({ point, block: combine([rowOf(point, k)], blocks)[0] }))
  return { blocks, pieces, isRight: (index, block) => equalBytes(block, blocks[index]) }
}

const spoiled = ({ point, block }) => ({ point, block: random(block.length) })

test('the kernel agrees with shift-and-add on every product', () => {
  const everyByte = Uint8Array.from(range(256))
  const rows = range(256).map((value) => Uint8Array.of(value))
  assert.deepEqual(hex(combine(rows, [everyByte])), hex(rows.map((row) => plainCombination(row, [everyByte]))))
})

test('the kernel agrees with a plain reference at any shape and length', () => {
  const check = (height, width, length) => {
    const rows = range(height).map(() => random(width))
    const blocks = range(width).map((i) => random(length + i).subarray(i))
    const expected = hex(rows.map((row) => plainCombination(row, blocks)))
    assert.deepEqual(hex(combine(rows, blocks)), expected)
    const reused = rows.map(() => random(length))
    combine(rows, blocks, reused)
    assert.deepEqual(hex(reused), expected)
  }
  const shapes = fc.property(fc.nat(9), fc.integer({ min: 1, max: 32 }), fc.nat(200), check)
  fc.assert(shapes, { seed: 1 })
  check(7, 4, 65_536)
  check(1, 1, 200_001)
  check(3, 256, 1000)
})

test('words combine as blocks do, with the last one padded', () => {
  const data = random(5 * 64 + 17)
  const rows = range(3).map(() => random(6))
  const padded = Buffer.concat([data], 6 * 64)
  const words = range(6).map((i) => padded.subarray(64 * i, 64 * (i + 1)))
  assert.equal(
    toHex(combineWords(Buffer.concat(rows), data, 64)),
    hex(rows.map((row) => plainCombination(row, words))).join(''),
  )
})

test('blocks, rows and points that do not fit are refused', () => {
  const refused = { name: 'InvalidError' }
  assert.throws(() => combine([random(2)], [random(3), random(4)]), refused)
  assert.throws(() => combine([random(3)], [random(4), random(4)]), refused)
  assert.throws(() => rowOf(256, 4), refused)
  assert.throws(() => decodingRows([0, 9, 9]), refused)
  assert.throws(() => drawPoint(4, range(256), random), refused)
  assert.equal(drawPoint(4, range(255), random), 255)
})

test('any k distinct points decode', () => {
  const decodes = (k) => {
    const blocks = range(k).map(() => random(17))
    const points = sample(random, range(k % 2 ? 256 : 2 * k), k)
    const rows = points.map((point) => rowOf(point, k))
    assert.deepEqual(hex(combine(decodingRows(points), combine(rows, blocks))), hex(blocks))
  }
  fc.assert(fc.property(fc.integer({ min: 1, max: 32 }), decodes), { seed: 2, numRuns: 300 })
})

test('at 4 of 8, every pattern of up to 4 corrupt pieces is read and named, and more fail', () => {
  const { blocks, pieces, isRight } = codedStripe(4, 8)
  for (let pattern = 0; pattern < 256; pattern++) {
    const given = pieces.map((piece, i) => ((pattern >> i) & 1 ? spoiled(piece) : piece))
    const wrong = pieces.filter((_, i) => (pattern >> i) & 1).map(({ point }) => point)
    const result = reconstructStripe(4, given, isRight)
    if (wrong.length > 4) assert.equal(result, undefined)
    else assert.deepEqual([hex(result.blocks), result.wrong], [hex(blocks), wrong])
  }
})

test('right source blocks need no decoding, and earlier pieces are tried first', () => {
  const { pieces, isRight } = codedStripe(4, 8)
  assert.equal(reconstructStripe(4, pieces.toReversed(), isRight).decodes, 0)
  assert.equal(reconstructStripe(4, [...pieces.slice(2, 7), spoiled(pieces[7])], isRight).decodes, 1)
  assert.equal(reconstructStripe(4, pieces.slice(5), isRight), undefined)
})

test('a piece of the wrong length, or a second one at the same point, is routed around', () => {
  const { blocks, pieces, isRight } = codedStripe(3, 7)
  const given = [{ point: pieces[3].point, block: random(5) }, spoiled(pieces[4]), ...pieces.slice(4)]
  const result = reconstructStripe(3, given, isRight)
  assert.deepEqual([hex(result.blocks), result.wrong], [hex(blocks), [pieces[3].point, pieces[4].point]])
})

test('the search on a wide code stays within C(s + e, e) decodes, and ends at its bound', () => {
  const { pieces, isRight } = codedStripe(10, 40)
  const withWrong = (count) => pieces.slice(10).map((piece, i) => (i < count ? spoiled(piece) : piece))
  assert.equal(reconstructStripe(10, withWrong(3), isRight).decodes, 286)
  let checks = 0
  const counted = (index, block) => ++checks > 0 && isRight(index, block)
  assert.equal(reconstructStripe(10, withWrong(15), counted), undefined)
  assert.equal(checks, maxDecodes)
})
