import * as z from 'zod'
import { type Evidence, evidenceSchema } from '../../../crypto/attestation/evidence.ts'
import { verifyEvidence } from '../../../crypto/attestation/verify.ts'
import { DeniedError, UnavailableError } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { MerkleTree, rootFromProof } from '../../../crypto/merkle.ts'
import { count, digest } from '../../../crypto/record.ts'
import { type Clock, within } from '../../../platform/clock.ts'
import type { PeerCertificate } from '../../membership/certificate.ts'
import type { Policy } from '../../membership/policy.ts'

export const nonceBytes = 32
const maxTreeHeight = 12
const maxWaitingChallenges = 2 ** maxTreeHeight
const quoteLimitMs = 12_000

/** Evidence, and the path from one challenge to the Merkle root that its quote signs. */
export const proofSchema = z.object({
  evidence: evidenceSchema,
  index: count,
  leafCount: count.max(maxWaitingChallenges),
  siblings: z.array(digest).max(maxTreeHeight),
})

export type Proof = z.infer<typeof proofSchema>

export interface Challenge {
  networkId: string
  nonce: Uint8Array
  prover: PeerId
  verifier: PeerId
}

/** The nonce stops a replay. The two IDs, which Noise has authenticated, stop a forwarded proof. */
function leafOf({ networkId, nonce, prover, verifier }: Challenge): Uint8Array {
  return hash('attestation challenge', networkId, nonce, prover, verifier)
}

/** Returns the name of the approved state that the proof shows, or throws DeniedError. */
export function verifyProof(proof: Proof, challenge: Challenge, certificate: PeerCertificate, policy: Policy): string {
  const qualifyingData = rootFromProof(leafOf(challenge), proof)
  if (!qualifyingData) throw new DeniedError('the path from the challenge to the quote is malformed')
  const { attestationKey } = certificate
  const { states, imaAllowList } = policy
  return verifyEvidence(proof.evidence, { attestationKey, qualifyingData, states, imaAllowList }).state.name
}

interface Waiting extends PromiseWithResolvers<Proof> {
  leaf: Uint8Array
  policy: Policy
}

type EvidenceSource = (qualifyingData: Uint8Array, policy: Policy) => Promise<Evidence>

/** Answers all the challenges that are waiting with one quote: a TPM signs only a few times a second. */
export class Prover {
  readonly #evidence: EvidenceSource
  readonly #clock: Clock
  readonly #stopped: AbortSignal
  #waiting: Waiting[] = []
  #quoting = false

  constructor(evidence: EvidenceSource, clock: Clock, stopped: AbortSignal) {
    this.#evidence = evidence
    this.#clock = clock
    this.#stopped = stopped
  }

  prove(challenge: Challenge, policy: Policy): Promise<Proof> {
    if (this.#waiting.length >= maxWaitingChallenges) {
      return Promise.reject(new UnavailableError('too many challenges are waiting for the TPM'))
    }
    const waiting = { ...Promise.withResolvers<Proof>(), leaf: leafOf(challenge), policy }
    this.#waiting.push(waiting)
    if (!this.#quoting) void this.#quoteAll()
    return waiting.promise
  }

  async #quoteAll(): Promise<void> {
    this.#quoting = true
    for (let first = this.#waiting[0]; first; first = this.#waiting[0]) {
      // Another policy may select other PCRs.
      const { policy } = first
      const batch = this.#waiting.filter((waiting) => waiting.policy === policy)
      this.#waiting = this.#waiting.filter((waiting) => waiting.policy !== policy)
      const tree = new MerkleTree(batch.map(({ leaf }) => leaf))
      try {
        const evidence = await within(this.#clock, quoteLimitMs, this.#stopped, () => this.#evidence(tree.root, policy))
        for (const [index, { resolve }] of batch.entries()) {
          resolve({ evidence, index, leafCount: batch.length, siblings: tree.proof(index) })
        }
      } catch (error) {
        for (const { reject } of batch) reject(error)
      }
    }
    this.#quoting = false
  }
}
