import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import fc from 'fast-check'
import { fromHex, toHex, uint64, utf8 } from '../../crypto/bytes.ts'
import { seededRandom } from '../../crypto/random.ts'
import {
  decode,
  Fp12,
  Fr,
  G1,
  g2,
  hashToG1,
  integerOf,
  isPower,
  pairings,
  powersOf,
  randomScalar,
} from '../../crypto/threshold/curve.ts'
import { fuzz } from '../support/fuzz.ts'
import { vectors } from '../support/vectors.ts'

const random = seededRandom('curve')
const malformed = { name: 'InvalidError' }
const [rfc9380, deserialization, drand] = ['rfc9380', 'bls-deserialization', 'drand'].map(vectors)
const read = ({ path }, name) => JSON.parse(readFileSync(join(path, name), 'utf8'))
const generator = pairings([G1.BASE, g2])

test('hashing to G1 matches RFC 9380', { skip: rfc9380.skip }, () => {
  const suite = read(rfc9380, 'BLS12381G1_XMD_SHA-256_SSWU_RO_.json')
  for (const { msg, P } of suite.vectors) {
    assert.deepEqual({ ...hashToG1(utf8(msg), suite.dst).toAffine() }, { x: BigInt(P.x), y: BigInt(P.y) })
  }
})

test("points decode as Ethereum's vectors say, except that infinity is refused", { skip: deserialization.skip }, () => {
  for (const group of ['g1', 'g2']) {
    for (const { name, hex, valid } of read(deserialization, `${group.toUpperCase()}.json`)) {
      const decoding = () => decode[group](fromHex(hex), name)
      if (valid && !name.includes('infinity')) assert.equal(toHex(decoding().toBytes()), hex)
      else assert.throws(decoding, malformed, name)
    }
  }
})

test("the check of a share accepts drand's threshold signature for its round alone", { skip: drand.skip }, () => {
  const { dst, publicKey, signature, round } = read(drand, 'quicknet-round-1000.json')
  const verifies = (number) => {
    const base = hashToG1(createHash('sha256').update(uint64(number)).digest(), dst)
    return isPower(decode.g1(fromHex(signature), 'it'), base, decode.g2(fromHex(publicKey), 'it'))
  }
  assert.deepEqual([verifies(round), verifies(round + 1)], [true, false])
})

test('an element of GT must be canonical, of order r and not 1', () => {
  assert.ok(Fp12.eql(decode.gt(Fp12.toBytes(generator), 'it'), generator))
  const anywhere = Fp12.fromBigTwelve(Array.from({ length: 12 }, () => randomScalar(random)))
  const unitary = Fp12.div(Fp12.conjugate(anywhere), anywhere)
  const cyclotomic = Fp12.mul(Fp12.frobeniusMap(unitary, 2), unitary)
  for (const value of [Fp12.ZERO, Fp12.ONE, anywhere, unitary, cyclotomic, Fp12.neg(generator)]) {
    assert.throws(() => decode.gt(Fp12.toBytes(value), 'it'), malformed)
  }
  const unreduced = Fp12.toBytes(generator)
  unreduced.set(fromHex((integerOf(unreduced.subarray(0, 48)) + G1.Fp.ORDER).toString(16).padStart(96, '0')))
  assert.throws(() => decode.gt(unreduced, 'it'), malformed)
})

test('the decoders answer arbitrary bytes with a typed error', async () => {
  for (const [kind, length] of Object.entries({ g1: 48, g2: 96, gt: 576 })) {
    const bytes = fc.uint8Array({ minLength: length - 1, maxLength: length + 1 })
    const refuses = (given) => assert.throws(() => decode[kind](given, 'it'), malformed)
    await fuzz(fc.property(bytes, refuses), 40)
  }
  for (const bytes of [new Uint8Array(32), fromHex(Fr.ORDER.toString(16)), random(31)]) {
    assert.throws(() => decode.scalar(bytes, 'it'), malformed)
  }
})

test('products of powers in GT agree with square-and-multiply', () => {
  const other = Fp12.pow(generator, randomScalar(random))
  const product = powersOf([generator, other])
  for (const a of [0n, 1n, 2n ** 64n - 1n, Fr.ORDER - 1n]) {
    const b = randomScalar(random)
    assert.ok(Fp12.eql(product([a, b]), Fp12.mul(Fp12.pow(generator, a), Fp12.pow(other, b))))
  }
})
