import { argon2 } from 'node:crypto'
import { promisify } from 'node:util'
import { concat } from 'uint8arrays/concat'
import { equalBytes, utf8 } from '../bytes.ts'
import { decrypt, encrypt } from '../cipher.ts'
import { InvalidError, present } from '../errors.ts'
import { deriveKey, hash, hashBytes } from '../hash.ts'
import type { Random } from '../random.ts'
import { decode, domainOf, Fr, type G1, hashToG1, randomScalar } from '../threshold/curve.ts'
import { dealKey, interpolate, type PartialPower, raiseToShare, wrongPartials } from '../threshold/sharing.ts'

// The threshold oblivious PRF and the secret sharing of Jarecki, Kiayias, Krawczyk and Xu, "TOPPSS" (2017).
//
//   user:    stretched = await stretchPassphrase({ network, name, passphrase })
//   to set:  { escrow, shares } = makeEscrow(stretched, secret, t, m, random); server i + 1 keeps escrow and shares[i]
//   to open: attempt = new EscrowAttempt(stretched, random), and every server is sent attempt.request
//   server:  counts the guess on disk, then returns its escrow, its index and evaluateRequest(request, share)
//   user:    attempt.open(escrow, [{ index, share: evaluation }, …]), for the escrow that t servers agree on

/** The second choice of RFC 9106, section 4. */
const argon2Costs = { memory: 64 * 1024, passes: 3, parallelism: 4, tagLength: 32 }
const maxPassphraseBytes = 1024

export interface Escrow {
  commitments: Uint8Array[]
  /** A hash that commits to the key, then the encrypted secret: 80 bytes more than the secret. */
  sealed: Uint8Array
}

export interface EscrowOpening {
  secret: Uint8Array | undefined
  /** The indexes of the evaluations that do not verify. */
  wrongShares: number[]
  /** With no secret and nothing lacking, the passphrase is wrong. */
  lacking?: 'shares'
}

/** NFKC, then Argon2id, salted with the network's ID and the escrow's name. */
export async function stretchPassphrase(given: {
  network: string | Uint8Array
  name: string
  passphrase: string
}): Promise<Uint8Array> {
  const message = utf8(given.passphrase.normalize('NFKC'))
  if (message.length < 1 || message.length > maxPassphraseBytes) {
    throw new InvalidError(`a passphrase has from 1 to ${maxPassphraseBytes} bytes, and this has ${message.length}`)
  }
  const nonce = hash('escrow salt', given.network, given.name.normalize('NFKC'))
  return await promisify(argon2)('argon2id', { message, nonce, ...argon2Costs })
}

const baseOf = (stretched: Uint8Array) => hashToG1(stretched, domainOf('escrow'))

function keysOf(stretched: Uint8Array, power: G1, commitments: readonly Uint8Array[]) {
  const output = hash('escrow output', stretched, power.toBytes(), ...commitments)
  // AES-GCM alone would let a false escrow open under many keys, and so test many passphrases in one attempt.
  return { key: deriveKey(output, 'escrow key'), check: deriveKey(output, 'escrow check') }
}

/** Deals a key for this escrow alone, and seals the secret under the PRF of the passphrase. */
export function makeEscrow(
  stretched: Uint8Array,
  secret: Uint8Array,
  threshold: number,
  holders: number,
  random: Random,
): { escrow: Escrow; shares: Uint8Array[] } {
  const { commitments, shares } = dealKey(threshold, holders, random)
  const base = baseOf(stretched)
  const partials = shares.slice(0, threshold).map((share, i) => ({ index: i + 1, share: raiseToShare(base, share) }))
  const { key, check } = keysOf(stretched, present(interpolate(threshold, partials).power), commitments)
  return { escrow: { commitments, sealed: concat([check, encrypt(key, 'escrow', secret, random)]) }, shares }
}

/** Raises any point that it is sent, so it must never be given a share of a vault's key. */
export function evaluateRequest(request: Uint8Array, escrowShare: Uint8Array): Uint8Array {
  return raiseToShare(decode.g1(request, 'the blinded passphrase'), escrowShare)
}

/** One guess at a passphrase. */
export class EscrowAttempt {
  /** 48 bytes: a uniform point of G1, whatever the passphrase is. */
  readonly request: Uint8Array
  readonly #stretched: Uint8Array
  readonly #blind: bigint
  readonly #blinded: G1

  constructor(stretched: Uint8Array, random: Random) {
    this.#stretched = stretched
    this.#blind = randomScalar(random)
    this.#blinded = baseOf(stretched).multiply(this.#blind)
    this.request = this.#blinded.toBytes()
  }

  /**
   * Verifies every evaluation, so that a lying server is never mistaken for a wrong passphrase. `current` are the
   * commitments of the same key's present shares.
   */
  open({ commitments, sealed }: Escrow, evaluations: readonly PartialPower[], current = commitments): EscrowOpening {
    if (commitments.length === 0) throw new InvalidError('the escrow is malformed: it has no commitments')
    const wrong = wrongPartials(current, this.#blinded, evaluations)
    const wrongShares = wrong.map(({ index }) => index)
    const right = evaluations.filter((evaluation) => !wrong.includes(evaluation))
    const { power } = interpolate(commitments.length, right)
    if (!power) return { secret: undefined, wrongShares, lacking: 'shares' }
    const { key, check } = keysOf(this.#stretched, power.multiply(Fr.inv(this.#blind)), commitments)
    const opens = equalBytes(check, sealed.subarray(0, hashBytes))
    return { secret: opens ? decrypt(key, 'escrow', sealed.subarray(hashBytes)) : undefined, wrongShares }
  }
}
