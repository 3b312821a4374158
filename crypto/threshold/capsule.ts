import { concat } from 'uint8arrays/concat'
import { equalBytes } from '../bytes.ts'
import { InvalidError } from '../errors.ts'
import { deriveKey, hash } from '../hash.ts'
import type { VaultId } from '../ids.ts'
import type { Random } from '../random.ts'
import { CodewordSet, decodePair, encodePair, type Pair } from './codewords.ts'
import { decode, domainOf, Fp12, G1, type GT, g2, hashToG1, pairings, powersOf, randomScalar } from './curve.ts'
import { type Codeword, maxHolders } from './formats.ts'
import { interpolate, type PartialPower, raiseToShare, wrongPartials } from './sharing.ts'

// Lin and Tzeng, "A Secure Decentralized Erasure Code for Distributed Networked Storage" (2010), with h in G1 and the
// public key in G2.

export interface Capsule {
  id: Uint8Array
  /** The epoch key. */
  key: Uint8Array
  ciphertexts: Uint8Array[]
}

export interface CapsuleParts {
  vault: VaultId
  id: Uint8Array
  commitments: readonly Uint8Array[]
  ciphertextHashes: readonly Uint8Array[]
  shares: readonly PartialPower[]
  codewords: readonly Codeword[]
}

export interface Opening {
  key: Uint8Array | undefined
  /** The indexes of the shares that were found wrong. Those that were never needed are not looked at. */
  wrongShares: number[]
  /** Likewise, by position in the list. */
  wrongCodewords: number[]
  /** What to ask for. With no key and nothing lacking, the capsule was made wrongly and will never open. */
  lacking?: 'shares' | 'codewords'
}

function baseOf(vault: VaultId, capsuleId: Uint8Array): G1 {
  return hashToG1(hash('capsule base', vault, capsuleId), domainOf('capsule'))
}

function identify(messages: readonly GT[]): { id: Uint8Array; key: Uint8Array } {
  const encoded = messages.map((message) => Fp12.toBytes(message))
  return { id: hash('capsule id', ...encoded), key: deriveKey(concat(encoded), 'epoch key') }
}

export function makeCapsule(vault: VaultId, publicKey: Uint8Array, k: number, random: Random): Capsule {
  if (!Number.isInteger(k) || k < 1 || k > maxHolders) throw new InvalidError(`no capsule has ${k} ciphertexts`)
  const recipient = decode.g2(publicKey, "the vault's public key")
  const generatorTo = powersOf([pairings([G1.BASE, g2])])
  const messages = Array.from({ length: k }, () => generatorTo([randomScalar(random)]))
  const { id, key } = identify(messages)
  const maskTo = powersOf([pairings([baseOf(vault, id), recipient])])
  const ciphertexts = messages.map((message) => {
    const r = randomScalar(random)
    return encodePair({ alpha: g2.multiply(r), gamma: Fp12.mul(message, maskTo([r])) })
  })
  return { id, key, ciphertexts }
}

/** A key server's part of h^x. It helps to open this capsule of this vault, and no other. */
export function decryptionShare(vault: VaultId, capsuleId: Uint8Array, keyShare: Uint8Array): Uint8Array {
  return raiseToShare(baseOf(vault, capsuleId), keyShare)
}

export function isDecryptionShare(
  vault: VaultId,
  capsuleId: Uint8Array,
  commitments: readonly Uint8Array[],
  share: PartialPower,
): boolean {
  return wrongPartials(commitments, baseOf(vault, capsuleId), [share]).length === 0
}

/** B / e(h^x, A) for each pair. */
function unmask(power: G1, pairs: readonly Pair[]): GT[] {
  const inverse = power.negate()
  return pairs.map(({ alpha, gamma }) => Fp12.mul(gamma, pairings([inverse, alpha])))
}

/**
 * Tries the first shares and codewords as they come: the ID is a hash of the messages, so a match proves the key
 * whoever lied. Only after a mismatch is each share verified, and then each codeword.
 */
export function openCapsule({ vault, id, commitments, ciphertextHashes, shares, codewords }: CapsuleParts): Opening {
  const set = new CodewordSet(codewords, ciphertextHashes.length)
  let { power, malformed: wrong } = interpolate(commitments.length, shares)
  const outcome = (rest: Pick<Opening, 'key' | 'lacking'>): Opening => ({
    wrongShares: [...new Set(wrong.map(({ index }) => index))],
    wrongCodewords: set.wrong,
    ...rest,
  })
  const keyFrom = (messages: readonly GT[]) => {
    const found = identify(messages)
    return equalBytes(found.id, id) ? found.key : undefined
  }

  if (!power) return outcome({ key: undefined, lacking: 'shares' })
  const basis = set.earliestBasis()
  if (!basis) return outcome({ key: undefined, lacking: 'codewords' })
  const openBasis = (guess: G1) => keyFrom(basis.inverse.map(powersOf(unmask(guess, basis.pairs))))
  let key = openBasis(power)
  if (key) return outcome({ key })

  wrong = wrongPartials(commitments, baseOf(vault, id), shares)
  const right = shares.filter((share) => !wrong.includes(share))
  const guessed = power
  power = interpolate(commitments.length, right).power
  if (!power) return outcome({ key: undefined, lacking: 'shares' })
  key = power.equals(guessed) ? undefined : openBasis(power)
  if (key) return outcome({ key })

  const pairs = set.recover(ciphertextHashes)?.map((ciphertext) => decodePair(ciphertext, 'a ciphertext'))
  return outcome(pairs ? { key: keyFrom(unmask(power, pairs)) } : { key: undefined, lacking: 'codewords' })
}
