import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { decodeG1, decodeG2, mcl, order, startCurve } from '../../crypto/audit/fast-curve.ts'
import { publicProofSchema, spanAt, spanCount } from '../../crypto/audit/public-formats.ts'
import { failedProofs, prove, Tagger, TagKey } from '../../crypto/audit/public-proof.ts'
import { fromHex, toHex } from '../../crypto/bytes.ts'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import * as noble from '../../crypto/threshold/curve.ts'
import { vectors } from '../support/vectors.ts'

const random = seededRandom('public proofs')
const vault = toHex(random(32))
const deserialization = vectors('bls-deserialization')

async function newTagger() {
  const tagger = await Tagger.from(random(32))
  return { tagger, key: await TagKey.from(tagger.publicKey()) }
}
const [writer, auditor] = [await newTagger(), await newTagger()]

function stored({ tagger }, stripes, blockBytes, content = random) {
  const piece = { vault, segment: toHex(random(16)), point: 9, shape: { stripes, blockBytes } }
  const spans = Array.from({ length: spanCount(piece.shape) }, (_, index) => {
    const bytes = content(spanAt(piece.shape, index).stripes * blockBytes)
    return { bytes, tag: tagger.tag(piece, index, bytes) }
  })
  return { piece, spans }
}

async function claimOf({ key }, ...held) {
  const challenge = { seed: random(32), pieces: held.map(({ piece }) => piece) }
  const read = async (piece, { index }) => held.find((one) => one.piece === piece).spans[index]
  const proof = decodeRecord(publicProofSchema, encodeRecord(await prove(key, challenge, read, random)), 'the proof')
  return { key, challenge, proof }
}

test('one proof covers pieces of any shape, and fails on one flipped bit or swapped spans', async () => {
  const [small, wide, narrow] = [stored(writer, 1, 17), stored(writer, 2, 65_536), stored(writer, 7, 20_000)]
  const swapped = { ...wide, spans: wide.spans.toReversed() }
  const claims = [await claimOf(writer, small, wide, narrow), await claimOf(writer, swapped)]
  wide.spans[1].bytes[65_535] ^= 1
  claims.push(await claimOf(writer, small, wide, narrow))
  assert.deepEqual(await failedProofs(claims, random), [1, 2])
})

test('a batch under several keys names exactly the claims that fail', async () => {
  const held = stored(writer, 3, 100)
  const renamed = (changes) => claimOf(writer, { ...held, piece: { ...held.piece, ...changes } })
  const honest = await claimOf(writer, held)
  const right = [honest, await claimOf(auditor, stored(auditor, 2, 50))]
  const wrong = [
    await claimOf(auditor, held),
    await renamed({ vault: toHex(random(32)) }),
    await renamed({ segment: toHex(random(16)) }),
    await renamed({ point: 10 }),
    { ...honest, challenge: { ...honest.challenge, seed: random(32) } },
    { ...honest, proof: { ...honest.proof, tag: random(48) } },
    { ...honest, proof: { ...honest.proof, commitment: right[1].proof.commitment } },
    { ...honest, proof: { ...honest.proof, sectors: honest.proof.sectors.subarray(1) } },
  ]
  assert.deepEqual(await failedProofs(right, random), [])
  assert.deepEqual(await failedProofs([right[0], ...wrong, right[1]], random), [1, 2, 3, 4, 5, 6, 7, 8])
})

test('a challenge samples 460 spans from all of its pieces', async () => {
  const held = Array.from({ length: 500 }, () => stored(writer, 1, 17))
  const challenge = { seed: random(32), pieces: held.map(({ piece }) => piece) }
  const asked = new Set()
  const read = async (piece) => {
    asked.add(piece)
    return held[challenge.pieces.indexOf(piece)].spans[0]
  }
  const proof = await prove(writer.key, challenge, read, random)
  assert.equal(asked.size, 460)
  assert.deepEqual(await failedProofs([{ key: writer.key, challenge, proof }], random), [])
})

test('every sector of a response is masked, even for a piece of zeros', async () => {
  const claim = await claimOf(
    writer,
    stored(writer, 1, 310, (length) => new Uint8Array(length)),
  )
  assert.equal(new Set(toHex(claim.proof.sectors).match(/.{64}/g)).size, 10)
  assert.deepEqual(await failedProofs([claim], random), [])
})

test('mcl and noble agree on the order, the generator and hashing to G1', async () => {
  const message = random(32)
  assert.equal(order, noble.Fr.ORDER)
  assert.equal(toHex((await startCurve()).g2.serialize()), noble.g2.toHex())
  assert.equal(
    toHex(mcl.hashAndMapToG1(message).serialize()),
    noble.hashToG1(message, 'BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_').toHex(),
  )
})

test("mcl refuses Ethereum's invalid points, and infinity", { skip: deserialization.skip }, () => {
  for (const [group, decode] of Object.entries({ G1: decodeG1, G2: decodeG2 })) {
    for (const { name, hex, valid } of JSON.parse(readFileSync(join(deserialization.path, `${group}.json`), 'utf8'))) {
      if (valid && !name.includes('infinity')) assert.equal(toHex(decode(fromHex(hex), name).serialize()), hex)
      else assert.throws(() => decode(fromHex(hex), name), { name: 'InvalidError' }, name)
    }
  }
})
