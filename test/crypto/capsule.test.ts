import assert from 'node:assert/strict'
import { test } from 'node:test'
import { toHex } from '../../crypto/bytes.ts'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { decryptionShare, makeCapsule, openCapsule } from '../../crypto/threshold/capsule.ts'
import { makeCodeword, recoverCiphertexts } from '../../crypto/threshold/codewords.ts'
import { ciphertextHash, codewordSchema } from '../../crypto/threshold/formats.ts'
import { dealKey, verifyKeyShare } from '../../crypto/threshold/sharing.ts'

const random = seededRandom('capsule')
const vault = toHex(random(32))
const dealt = dealKey(3, 5, random)
const { commitments } = dealt
const { id, key, ciphertexts } = makeCapsule(vault, commitments[0], 3, random)
const ciphertextHashes = ciphertexts.map(ciphertextHash)
const shares = dealt.shares.map((share, i) => ({ index: i + 1, share: decryptionShare(vault, id, share) }))
const codewords = Array.from({ length: 5 }, () => makeCodeword(ciphertexts, random))

const open = (changes) => openCapsule({ vault, id, commitments, ciphertextHashes, shares, codewords, ...changes })
const opened = (wrong) => ({ key, wrongShares: [], wrongCodewords: [], ...wrong })
const closed = (rest) => ({ ...opened(rest), key: undefined })
const mislabelled = (i) => ({ ...codewords[i], coefficients: random(24) })

test('a key share verifies at its own index alone', () => {
  assert.ok(dealt.shares.every((share, i) => verifyKeyShare(commitments, i + 1, share)))
  for (const index of [0, 2, 1.5, -1]) assert.equal(verifyKeyShare(commitments, index, dealt.shares[0]), false)
  assert.equal(verifyKeyShare(commitments.with(1, random(96)), 1, dealt.shares[0]), false)
  assert.equal(verifyKeyShare([], 1, dealt.shares[0]), false)
  assert.throws(() => dealKey(4, 3, random), { name: 'InvalidError' })
})

test('any t shares and k codewords open a capsule, also after a trip through a record', () => {
  const carried = codewords.map((codeword) => decodeRecord(codewordSchema, encodeRecord(codeword), 'a codeword'))
  assert.deepEqual(open({}), opened())
  assert.deepEqual(open({ shares: [shares[4], shares[1], shares[3]], codewords: carried.slice(2) }), opened())
})

test('t − 1 shares open nothing, even when they pass for a whole quorum', () => {
  assert.deepEqual(open({ shares: [shares[0], shares[1], shares[1]] }), closed({ lacking: 'shares' }))
  assert.equal(open({ shares: shares.slice(0, 2), commitments: commitments.slice(0, 2) }).key, undefined)
})

test('shares for another vault or capsule are named and routed around', () => {
  const given = shares
    .with(0, { index: 1, share: decryptionShare(toHex(random(32)), id, dealt.shares[0]) })
    .with(2, { index: 3, share: decryptionShare(vault, random(32), dealt.shares[2]) })
  assert.deepEqual(open({ shares: given }), opened({ wrongShares: [1, 3] }))
  assert.deepEqual(open({ shares: given.slice(0, 4) }), closed({ wrongShares: [1, 3], lacking: 'shares' }))
})

test('malformed shares and codewords are named, and never thrown at', () => {
  const infinity = Buffer.concat([Uint8Array.of(0xc0)], 48)
  const badShares = [{ index: 1, share: infinity }, { index: 0, share: shares[0].share }, ...shares.slice(1)]
  const badCodewords = [
    { ...codewords[0], combination: random(672) },
    { ...codewords[0], coefficients: random(23) },
    { ...codewords[0], coefficients: new Uint8Array(24) },
    ...codewords,
  ]
  assert.deepEqual(
    open({ shares: badShares, codewords: badCodewords }),
    opened({ wrongShares: [1, 0], wrongCodewords: [0, 1, 2] }),
  )
})

test('wrong codewords are named at every position, beside a wrong share', () => {
  const wrong = mislabelled(0)
  const given = { shares: shares.with(1, { ...shares[0], index: 2 }), codewords: [wrong, ...codewords, wrong] }
  assert.deepEqual(open(given), opened({ wrongShares: [2], wrongCodewords: [0, 6] }))
  assert.deepEqual(open({ codewords: [wrong, ...codewords.slice(3)] }), closed({ lacking: 'codewords' }))
})

test('codewords of some ciphertexts open a capsule once their rank is k', () => {
  const of = (...held) =>
    makeCodeword(
      ciphertexts.map((ciphertext, i) => (held.includes(i) ? ciphertext : undefined)),
      random,
    )
  const short = [of(1), of(1), of(0, 1), of(0)]
  assert.deepEqual(open({ codewords: short }), closed({ lacking: 'codewords' }))
  assert.deepEqual(open({ codewords: [...short, of(2)] }), opened())
  assert.throws(() => of(), { name: 'InvalidError' })
  assert.throws(() => makeCodeword([random(672)], random), { name: 'InvalidError' })
})

test('a capsule that was made under another key blames nobody and asks for nothing', () => {
  const stray = makeCapsule(vault, commitments[1], 1, random)
  const result = open({
    id: stray.id,
    ciphertextHashes: stray.ciphertexts.map(ciphertextHash),
    shares: dealt.shares
      .slice(0, 3)
      .map((share, i) => ({ index: i + 1, share: decryptionShare(vault, stray.id, share) })),
    codewords: [makeCodeword(stray.ciphertexts, random)],
  })
  assert.deepEqual(result, closed())
})

test('the ciphertexts come back with no key, and every codeword is checked', () => {
  const given = codewords.with(1, mislabelled(1)).with(4, mislabelled(4))
  assert.deepEqual(recoverCiphertexts(given, ciphertextHashes), { ciphertexts, wrong: [1, 4] })
  assert.equal(recoverCiphertexts(codewords.slice(3), ciphertextHashes), undefined)
})
