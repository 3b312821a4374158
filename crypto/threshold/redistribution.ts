import { present } from '../errors.ts'
import type { Random } from '../random.ts'
import { decode, Fr, G2, sumOfMultiples, unlessMalformed } from './curve.ts'
import { type DealtKey, dealKey, decodeCommitments, lagrangeWeights, publicShare } from './sharing.ts'

// Verifiable secret redistribution: Desmedt and Jajodia (1997), with the checks of Wong, Wang and Wing (2002). Each of
// t holders deals its own share as if it were a key. A new holder weighs its t parts as Lagrange would the old shares,
// and so has a point of a fresh polynomial with the same constant term. Nobody ever has that term.

/** What the holder of the old share at `index` has dealt. */
export interface Dealt {
  index: number
  commitments: readonly Uint8Array[]
}

export function dealShare(keyShare: Uint8Array, threshold: number, holders: number, random: Random): DealtKey {
  return dealKey(threshold, holders, random, decode.scalar(keyShare, 'the key share'))
}

/** Whether a dealing is well-formed, and is of the very share that the old commitments promise. */
export function isDealingOf(old: readonly Uint8Array[], { index, commitments }: Dealt): boolean {
  const matches = () => decodeCommitments(commitments)[0]?.equals(publicShare(decodeCommitments(old), index))
  return index >= 1 && commitments.length === old.length && unlessMalformed(matches) === true
}

/** The commitments of the new polynomial. The first is the public key again if, and only if, the dealers had it. */
export function combineCommitments(dealings: readonly Dealt[]): Uint8Array[] {
  const weights = lagrangeWeights(dealings.map(({ index }) => index))
  const points = dealings.map(({ commitments }) => decodeCommitments(commitments))
  return present(points[0]).map((_, degree) =>
    sumOfMultiples(
      G2,
      points.map((own) => present(own[degree])),
      weights,
    ).toBytes(),
  )
}

/** One new holder's share, from its part of each dealing. */
export function combineParts(parts: readonly { index: number; part: Uint8Array }[]): Uint8Array {
  const weights = lagrangeWeights(parts.map(({ index }) => index))
  const terms = parts.map(({ part }, i) => Fr.mul(decode.scalar(part, 'a part of a share'), present(weights[i])))
  return Fr.toBytes(terms.reduce((sum, term) => Fr.add(sum, term)))
}
