import assert from 'node:assert/strict'
import { DatabaseSync } from 'node:sqlite'
import { test } from 'node:test'
import fc from 'fast-check'
import { Database } from '../../platform/database.ts'
import { rowSum } from '../../platform/row-sum.ts'

const database = new Database({ database: () => new DatabaseSync('') }, 'sums', { migrations: [], durable: false })
const value = fc.oneof(fc.maxSafeNat(), fc.string({ unit: 'grapheme' }), fc.uint8Array(), fc.constant(null))
const options = { seed: 14, numRuns: 500 }

test('a sum is the same in SQL and in the source', () => {
  const agrees = (a, b, c) => database.get('SELECT row_sum(?, ?, ?) AS sum', a, b, c).sum === rowSum(a, b, c)
  fc.assert(fc.property(value, value, value, agrees), options)
})

test('any flipped bit changes the sum, whatever stands beside it', () => {
  const differs = (before, bytes, after, bit) => {
    const flipped = Uint8Array.from(bytes)
    flipped[(bit >> 3) % bytes.length] ^= 1 << (bit & 7)
    assert.notEqual(rowSum(before, bytes, after), rowSum(before, flipped, after))
  }
  fc.assert(fc.property(value, fc.uint8Array({ minLength: 1 }), value, fc.nat(), differs), options)
})
