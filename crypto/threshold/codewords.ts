import { concat } from 'uint8arrays/concat'
import { equalBytes, toHex } from '../bytes.ts'
import { selections } from '../erasure/selections.ts'
import { InvalidError, present } from '../errors.ts'
import type { Random } from '../random.ts'
import { decode, Fp12, G2, type GT, integerOf, powersOf, sumOfMultiples, unlessMalformed } from './curve.ts'
import { type Codeword, ciphertextHash, coefficientBytes, g2Bytes, maxHolders } from './formats.ts'
import { firstBasis, inverseOf, type Row } from './matrix.ts'

// The decentralized erasure code of Dimakis, Prabhakaran and Ramchandran (2006), applied in the exponent.

/** With e wrong codewords, a right basis is among the first C(k + e, e). */
const maxBasesTried = 256

/** A ciphertext, or a combination of ciphertexts. */
export interface Pair {
  alpha: G2
  gamma: GT
}

export function encodePair({ alpha, gamma }: Pair): Uint8Array {
  return concat([alpha.toBytes(), Fp12.toBytes(gamma)])
}

export function decodePair(bytes: Uint8Array, what: string): Pair {
  return { alpha: decode.g2(bytes.subarray(0, g2Bytes), what), gamma: decode.gt(bytes.subarray(g2Bytes), what) }
}

function combinationsOf(pairs: readonly Pair[]): (row: Row) => Uint8Array {
  const alphas = pairs.map(({ alpha }) => alpha)
  const gammaTo = powersOf(pairs.map(({ gamma }) => gamma))
  return (row) => encodePair({ alpha: sumOfMultiples(G2, alphas, row), gamma: gammaTo(row) })
}

/**
 * A peer's coefficients: 0 for each ciphertext that it did not receive. They are public and serve only to make rows
 * independent, which 64 bits fail to do with probability at most k / 2^64 (the Schwartz–Zippel lemma).
 */
export function drawCoefficients(received: readonly boolean[], random: Random): Uint8Array {
  const nonzero = (): Uint8Array => {
    const drawn = random(coefficientBytes)
    return drawn.some((byte) => byte !== 0) ? drawn : nonzero()
  }
  return concat(received.map((has) => (has ? nonzero() : new Uint8Array(coefficientBytes))))
}

export function rowOfCoefficients(coefficients: Uint8Array): Row {
  return Array.from({ length: coefficients.length / coefficientBytes }, (_, i) =>
    integerOf(coefficients.subarray(i * coefficientBytes, (i + 1) * coefficientBytes)),
  )
}

/** A storage peer's own combination of the ciphertexts that it received, each in its place among the k. */
export function makeCodeword(ciphertexts: readonly (Uint8Array | undefined)[], random: Random): Codeword {
  const received = Array.from(ciphertexts, (ciphertext) => ciphertext !== undefined)
  if (!received.includes(true) || received.length > maxHolders) {
    throw new InvalidError(`a codeword takes from 1 to ${maxHolders} ciphertexts`)
  }
  const pairs = ciphertexts.flatMap((bytes) => (bytes ? [decodePair(bytes, "a capsule's ciphertext")] : []))
  const coefficients = drawCoefficients(received, random)
  const used = rowOfCoefficients(coefficients).filter((_, i) => received[i])
  return { coefficients, combination: combinationsOf(pairs)(used) }
}

interface Entry {
  codeword: Codeword
  positions: number[]
  row: Row
  pair?: Pair
  wrong: boolean
}

/** Codewords from outside. Equal ones count once, and none is decoded before it is needed. */
export class CodewordSet {
  readonly #k: number
  readonly #entries: Entry[]

  constructor(codewords: readonly Codeword[], k: number) {
    const distinct = new Map<string, Entry>()
    for (const [position, codeword] of codewords.entries()) {
      const name = `${toHex(codeword.coefficients)} ${toHex(codeword.combination)}`
      const row = codeword.coefficients.length === k * coefficientBytes ? rowOfCoefficients(codeword.coefficients) : []
      const entry = distinct.get(name) ?? { codeword, positions: [], row, wrong: row.every((value) => value === 0n) }
      entry.positions.push(position)
      distinct.set(name, entry)
    }
    this.#k = k
    this.#entries = [...distinct.values()]
  }

  /** The positions of those that were found wrong so far. */
  get wrong(): number[] {
    return this.#entries.flatMap(({ wrong, positions }) => (wrong ? positions : [])).sort((a, b) => a - b)
  }

  /** The earliest k that are well-formed and independent, and the rows that turn them back into the ciphertexts. */
  earliestBasis(): { pairs: Pair[]; inverse: Row[] } | undefined {
    const basis = this.#pick(this.#entries)
    return basis && solved(basis)
  }

  /** Searches for a basis that gives the logged ciphertexts, and then checks every other codeword against them. */
  recover(ciphertextHashes: readonly Uint8Array[]): Uint8Array[] | undefined {
    for (const basis of selections(this.#entries, (offered) => this.#pick(offered), maxBasesTried)) {
      const ciphertexts = ciphertextsFrom(basis, ciphertextHashes)
      const pairs = ciphertexts && unlessMalformed(() => ciphertexts.map((bytes) => decodePair(bytes, 'a ciphertext')))
      if (!pairs) continue
      const expected = combinationsOf(pairs)
      for (const entry of this.#entries) {
        entry.wrong ||= !basis.includes(entry) && !equalBytes(expected(entry.row), entry.codeword.combination)
      }
      return ciphertexts
    }
    return undefined
  }

  #pick(offered: readonly Entry[]): Entry[] | undefined {
    const wellFormed = offered.values().filter((entry) => {
      if (entry.wrong) return false
      entry.pair ??= unlessMalformed(() => decodePair(entry.codeword.combination, 'a codeword'))
      entry.wrong = !entry.pair
      return !entry.wrong
    })
    return firstBasis(wellFormed, ({ row }) => row, this.#k)
  }
}

function solved(basis: readonly Entry[]) {
  return { pairs: basis.map(({ pair }) => present(pair)), inverse: inverseOf(basis.map(({ row }) => row)) }
}

function ciphertextsFrom(basis: readonly Entry[], hashes: readonly Uint8Array[]): Uint8Array[] | undefined {
  const { pairs, inverse } = solved(basis)
  const combination = combinationsOf(pairs)
  const ciphertexts: Uint8Array[] = []
  for (const [i, row] of inverse.entries()) {
    const ciphertext = combination(row)
    if (!equalBytes(ciphertextHash(ciphertext), present(hashes[i]))) return undefined
    ciphertexts.push(ciphertext)
  }
  return ciphertexts
}

/**
 * The capsule's ciphertexts, with no key, and the positions of all the codewords that disagree with them. Undefined
 * means that more codewords are needed, or that `maxBasesTried` was reached.
 */
export function recoverCiphertexts(
  codewords: readonly Codeword[],
  ciphertextHashes: readonly Uint8Array[],
): { ciphertexts: Uint8Array[]; wrong: number[] } | undefined {
  const set = new CodewordSet(codewords, ciphertextHashes.length)
  const ciphertexts = set.recover(ciphertextHashes)
  return ciphertexts && { ciphertexts, wrong: set.wrong }
}
