import { mulAddUnsafe } from '@noble/curves/abstract/curve.js'
import type { Fp2, Fp12 as Fp12Element } from '@noble/curves/abstract/tower.js'
import type { WeierstrassPoint, WeierstrassPointCons } from '@noble/curves/abstract/weierstrass.js'
import { bls12_381 } from '@noble/curves/bls12-381.js'
import { toHex } from '../bytes.ts'
import { InvalidError, messageOf, present } from '../errors.ts'
import type { Random } from '../random.ts'
import { g1Bytes, g2Bytes, gtBytes, scalarBytes } from './formats.ts'

export type G1 = WeierstrassPoint<bigint>
export type G2 = WeierstrassPoint<Fp2>
export type GT = Fp12Element

export const { Fr, Fp12 } = bls12_381.fields
export const G1 = bls12_381.G1.Point
export const G2 = bls12_381.G2.Point

/** A copy, since noble builds a large table for its own on first use, and a command multiplies only a few times. */
export const g2 = G2.fromAffine(G2.BASE.toAffine())

/** The curve's parameter x is the negative of this. */
const seedMagnitude = 0xd201000000010000n
const digitBits = 64

export const integerOf = (bytes: Uint8Array): bigint => BigInt(`0x0${toHex(bytes)}`)

/** Uniform among the scalars other than 0, to within 2^-128. */
export function randomScalar(random: Random): bigint {
  return (integerOf(random(48)) % (Fr.ORDER - 1n)) + 1n
}

function decoder<T>(length: number, parse: (bytes: Uint8Array) => T, isTrivial: (value: T) => boolean) {
  return (bytes: Uint8Array, what: string): T => {
    try {
      if (bytes.length !== length) throw new Error(`it has ${bytes.length} bytes instead of ${length}`)
      const value = parse(bytes)
      if (isTrivial(value)) throw new Error('it is the identity')
      return value
    } catch (error) {
      throw new InvalidError(`${what} is malformed: ${messageOf(error)}`)
    }
  }
}

/** Scott (2021): an element of the cyclotomic subgroup has order r exactly when its p-th and x-th powers agree. */
function parseGT(bytes: Uint8Array): GT {
  const value = Fp12.fromBytes(bytes)
  const cyclotomic = Fp12.eql(Fp12.mul(Fp12.frobeniusMap(value, 4), value), Fp12.frobeniusMap(value, 2))
  if (Fp12.is0(value) || !cyclotomic || !Fp12.eql(toSeedMagnitude(value), Fp12._cyclotomicExp(value, seedMagnitude))) {
    throw new Error('it is not in the prime-order subgroup')
  }
  return value
}

function parseScalar(bytes: Uint8Array): bigint {
  const value = integerOf(bytes)
  if (value >= Fr.ORDER) throw new Error('it is not below the order of the group')
  return value
}

/** The one way in for values from outside: canonical, in the prime-order subgroup, and not the identity. */
export const decode = {
  scalar: decoder(scalarBytes, parseScalar, (value) => value === 0n),
  g1: decoder<G1>(g1Bytes, G1.fromBytes, (point) => point.is0()),
  g2: decoder<G2>(g2Bytes, G2.fromBytes, (point) => point.is0()),
  gt: decoder(gtBytes, parseGT, (value) => Fp12.eql(value, Fp12.ONE)),
}

/** For callers that route around a malformed value rather than stop at it. */
export function unlessMalformed<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (error instanceof InvalidError) return undefined
    throw error
  }
}

export function domainOf(label: string): string {
  return `strew/1/${label}/BLS12381G1_XMD:SHA-256_SSWU_RO_`
}

/** RFC 9380, section 8.8.1. */
export function hashToG1(message: Uint8Array, domain: string): G1 {
  return bls12_381.G1.hashToCurve(message, { DST: domain })
}

/** For public scalars only. Those just below the order cost as little as the small negative numbers that they are. */
export function sumOfMultiples<F>(
  group: WeierstrassPointCons<F>,
  points: readonly WeierstrassPoint<F>[],
  scalars: readonly bigint[],
): WeierstrassPoint<F> {
  const negative = scalars.map((scalar) => scalar > Fr.ORDER / 2n)
  return mulAddUnsafe(
    group,
    points.map((point, i) => (negative[i] ? point.negate() : point)),
    scalars.map((scalar, i) => (negative[i] ? Fr.neg(scalar) : scalar)),
  )
}

/** The product of the pairings, with one final exponentiation. */
export function pairings(...pairs: (readonly [G1, G2])[]): GT {
  const finite = pairs.filter(([p, q]) => !p.is0() && !q.is0())
  return finite.length === 0 ? Fp12.ONE : bls12_381.pairingBatch(finite.map(([p, q]) => ({ g1: p, g2: q })))
}

/** Whether `raised` is `base` to the power whose public key in G2 is given: the check of a BLS signature. */
export function isPower(raised: G1, base: G1, publicKey: G2): boolean {
  return Fp12.eql(pairings([raised.negate(), g2], [base, publicKey]), Fp12.ONE)
}

/** In GT the Frobenius map raises to the power x, and conjugation inverts. */
function toSeedMagnitude(value: GT): GT {
  return Fp12.conjugate(Fp12.frobeniusMap(value, 1))
}

/** The products of every subset of value^(|x|^i), for i from 0 to 3. */
function subsetProducts(value: GT): GT[] {
  const products = [Fp12.ONE]
  for (let power = value; products.length < 16; power = toSeedMagnitude(power)) {
    products.push(power, ...products.slice(1).map((product) => Fp12.mul(product, power)))
  }
  return products
}

/**
 * Prepares for products of powers of elements of GT. An exponent has four digits in base |x|, and all the digits of
 * all the exponents share 64 squarings (Galbraith and Scott, 2008).
 */
export function powersOf(bases: readonly GT[]): (exponents: readonly bigint[]) => GT {
  const tables = bases.map(subsetProducts)
  return (exponents) => {
    const digits = exponents.map((exponent) =>
      [3n, 2n, 1n, 0n].map((place) => (exponent / seedMagnitude ** place) % seedMagnitude),
    )
    let product = Fp12.ONE
    for (let bit = BigInt(digitBits - 1); bit >= 0n; bit--) {
      product = Fp12._cyclotomicSquare(product)
      for (const [i, table] of tables.entries()) {
        const subset = present(digits[i]).reduce((bits, digit) => 2 * bits + Number((digit >> bit) & 1n), 0)
        if (subset > 0) product = Fp12.mul(product, present(table[subset]))
      }
    }
    return product
  }
}
