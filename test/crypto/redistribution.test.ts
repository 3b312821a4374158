import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { seededRandom } from '../../crypto/random.ts'
import { combineCommitments, combineParts, dealShare, isDealingOf } from '../../crypto/threshold/redistribution.ts'
import { dealKey, verifyKeyShare } from '../../crypto/threshold/sharing.ts'
import { fuzz } from '../support/fuzz.ts'

const random = seededRandom('redistribution')

function redistribute({ shares }, dealers, holders) {
  const dealings = dealers.map((index) => ({ index, ...dealShare(shares[index - 1], dealers.length, holders, random) }))
  const shareAt = (_, at) => combineParts(dealings.map(({ index, shares }) => ({ index, part: shares[at] })))
  return { dealings, commitments: combineCommitments(dealings), shares: Array.from({ length: holders }, shareAt) }
}

/** The secret, if the shares are a threshold of one polynomial. */
const secretOf = (shares, indexes) => combineParts(indexes.map((index) => ({ index, part: shares[index - 1] })))

test('any t holders deal sound shares of the same key, which any t new holders have', async () => {
  const some = (t, m) => fc.shuffledSubarray([1, 2, 3, 4, 5].slice(0, m), { minLength: t, maxLength: t })
  const cases = fc
    .constantFrom([1, 1], [1, 2], [2, 3], [3, 4], [3, 5])
    .chain(([t, m]) => fc.record({ m: fc.constant(m), dealers: some(t, m), readers: some(t, m) }))
  const property = fc.property(cases, ({ m, dealers, readers }) => {
    const old = dealKey(dealers.length, m, random)
    const fresh = redistribute(old, dealers, m)
    assert.ok(fresh.dealings.every((dealing) => isDealingOf(old.commitments, dealing)))
    assert.deepEqual(fresh.commitments[0], old.commitments[0])
    assert.ok(fresh.shares.every((share, at) => verifyKeyShare(fresh.commitments, at + 1, share)))
    assert.deepEqual(secretOf(fresh.shares, readers), secretOf(old.shares, dealers))
  })
  await fuzz(property, 4)
})

test('shares from before and after do not add up', () => {
  const old = dealKey(2, 3, random)
  const fresh = redistribute(old, [1, 2], 3)
  assert.notDeepEqual(secretOf([old.shares[0], fresh.shares[1]], [1, 2]), secretOf(old.shares, [1, 2]))
  assert.equal(verifyKeyShare(fresh.commitments, 1, old.shares[0]), false)
})

test("a dealing of anything but the dealer's share is found out, and would make another key", () => {
  const old = dealKey(2, 3, random)
  const [first, second] = redistribute(old, [1, 2], 3).dealings
  const wrong = [
    { ...first, index: 2 },
    { ...first, index: 0, commitments: old.commitments },
    { ...first, commitments: dealKey(2, 3, random).commitments },
    { ...first, commitments: first.commitments.slice(0, 1) },
    { ...first, commitments: [first.commitments[0], new Uint8Array(96).fill(255)] },
  ]
  for (const dealing of wrong) assert.equal(isDealingOf(old.commitments, dealing), false)
  assert.notDeepEqual(combineCommitments([wrong[2], second])[0], old.commitments[0])
})
