import { InvalidError } from '../errors.ts'
import type { Random } from '../random.ts'
import { decode, Fr, G1, G2, g2, isPower, randomScalar, sumOfMultiples, unlessMalformed } from './curve.ts'
import { maxHolders } from './formats.ts'

// Shamir's sharing (1979) with Feldman's commitments (1987), which lie in G2.

export interface DealtKey {
  /** g2 to each coefficient of the polynomial. The first is the public key. */
  commitments: Uint8Array[]
  /** shares[i] is the polynomial at index i + 1. */
  shares: Uint8Array[]
}

/** A point of G1 raised to the key share at `index`. */
export interface PartialPower {
  index: number
  share: Uint8Array
}

const isIndex = (index: number) => Number.isInteger(index) && index >= 1 && index <= maxHolders

export function dealKey(threshold: number, holders: number, random: Random, secret?: bigint): DealtKey {
  if (!isIndex(threshold) || !isIndex(holders) || threshold > holders) {
    throw new InvalidError(`cannot share a key ${threshold} of ${holders}: it takes 1 ≤ t ≤ m ≤ ${maxHolders}`)
  }
  const polynomial = Array.from({ length: threshold }, (_, degree) => (degree === 0 && secret) || randomScalar(random))
  const valueAt = (index: bigint) => polynomial.reduceRight((sum, term) => Fr.create(sum * index + term), 0n)
  return {
    commitments: polynomial.map((term) => g2.multiply(term).toBytes()),
    shares: Array.from({ length: holders }, (_, i) => Fr.toBytes(valueAt(BigInt(i + 1)))),
  }
}

export const decodeCommitments = (commitments: readonly Uint8Array[]) =>
  commitments.map((commitment) => decode.g2(commitment, "a key's commitment"))

export function publicShare(commitments: readonly G2[], index: number): G2 {
  const powers = commitments.map((_, degree) => Fr.pow(BigInt(index), BigInt(degree)))
  return sumOfMultiples(G2, commitments, powers)
}

export function verifyKeyShare(commitments: readonly Uint8Array[], index: number, share: Uint8Array): boolean {
  const matches = () =>
    g2.multiply(decode.scalar(share, 'the key share')).equals(publicShare(decodeCommitments(commitments), index))
  return isIndex(index) && unlessMalformed(matches) === true
}

export function raiseToShare(base: G1, keyShare: Uint8Array): Uint8Array {
  return base.multiply(decode.scalar(keyShare, 'the key share')).toBytes()
}

function pointOf({ index, share }: PartialPower): G1 | undefined {
  return isIndex(index) ? unlessMalformed(() => decode.g1(share, 'a share')) : undefined
}

/** Those of `partials` that are not `base` to the share that the commitments promise. Each costs two pairings. */
export function wrongPartials<T extends PartialPower>(
  commitments: readonly Uint8Array[],
  base: G1,
  partials: readonly T[],
): T[] {
  const points = decodeCommitments(commitments)
  return partials.filter((partial) => {
    const point = pointOf(partial)
    return !point || !isPower(point, base, publicShare(points, partial.index))
  })
}

/** What each of the shares at these distinct indexes counts for in the key. */
export function lagrangeWeights(at: readonly number[]): bigint[] {
  const indexes = at.map(BigInt)
  return indexes.map((own) =>
    indexes.reduce((weight, other) => (other === own ? weight : Fr.div(Fr.mul(weight, other), Fr.sub(other, own))), 1n),
  )
}

/**
 * The base to the whole key, by Lagrange interpolation of the first `threshold` partials that are well-formed and
 * have distinct indexes. It is right only if they are.
 */
export function interpolate<T extends PartialPower>(
  threshold: number,
  partials: readonly T[],
): { power: G1 | undefined; malformed: T[] } {
  const points = new Map<number, G1>()
  const malformed: T[] = []
  for (const partial of partials) {
    if (points.size === threshold || points.has(partial.index)) continue
    const point = pointOf(partial)
    if (point) points.set(partial.index, point)
    else malformed.push(partial)
  }
  if (points.size < threshold) return { power: undefined, malformed }
  return { power: sumOfMultiples(G1, [...points.values()], lagrangeWeights([...points.keys()])), malformed }
}
