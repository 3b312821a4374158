import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { toHex } from '../../crypto/bytes.ts'
import { Chunker, maxChunkBytes, minChunkBytes } from '../../crypto/chunking.ts'
import { hash } from '../../crypto/hash.ts'
import { randomBelow, seededRandom } from '../../crypto/random.ts'

const random = seededRandom('chunking')
const key = random(32)
const data = random(32 * 2 ** 20)
const cutsOf = (bytes, under = key) => new Chunker(under).push(bytes)
const chunksOf = (bytes) => [0, ...cutsOf(bytes)].map((start, i, starts) => bytes.subarray(start, starts[i + 1]))

test('chunks average about 512 KiB and stay within their bounds, on constant data too', () => {
  const sizes = chunksOf(data).map(({ length }) => length)
  assert.ok(sizes.slice(0, -1).every((size) => size > minChunkBytes && size <= maxChunkBytes))
  assert.ok(Math.abs(data.length / sizes.length / 2 ** 19 - 1) < 0.15)
  assert.deepEqual(cutsOf(new Uint8Array(2 * maxChunkBytes + 5)), [maxChunkBytes, 2 * maxChunkBytes])
  assert.deepEqual(cutsOf(new Uint8Array(0)), [])
})

test('cuts do not depend on how the bytes arrive, or on another stream in between', () => {
  const bytes = data.subarray(0, 3 * 2 ** 20)
  const check = (steps) => {
    const [chunker, other] = [new Chunker(key), new Chunker(random(32))]
    const cuts = []
    for (let at = 0, i = 0; at < bytes.length; at += steps[i++ % steps.length]) {
      const part = bytes.subarray(at, at + steps[i % steps.length])
      cuts.push(...chunker.push(part).map((cut) => at + cut))
      other.push(part)
    }
    assert.deepEqual(cuts, cutsOf(bytes))
  }
  check([1, 61, 2])
  fc.assert(fc.property(fc.array(fc.integer({ min: 1000, max: 900_000 }), { minLength: 1 }), check), {
    seed: 1,
    numRuns: 30,
  })
})

test('100 inserted bytes change less than 4 MiB of chunks', () => {
  const bytes = data.subarray(0, 12 * 2 ** 20)
  const nameOf = (chunk) => toHex(hash('chunk', chunk))
  const stored = new Set(chunksOf(bytes).map(nameOf))
  const anywhere = Array.from({ length: 6 }, () => randomBelow(random, 6 * 2 ** 20))
  for (const at of [0, cutsOf(bytes)[2] - 10, ...anywhere]) {
    const edited = Buffer.concat([bytes.subarray(0, at), random(100), bytes.subarray(at)])
    const fresh = chunksOf(edited).filter((chunk) => !stored.has(nameOf(chunk)))
    assert.ok(fresh.length > 0 && Buffer.concat(fresh).length < 4 * 2 ** 20)
  }
})

test('another key cuts elsewhere', () => {
  assert.equal(new Set(cutsOf(data)).intersection(new Set(cutsOf(data, random(32)))).size, 0)
})
