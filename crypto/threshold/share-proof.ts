import { concat } from 'uint8arrays/concat'
import { deriveKey, hash } from '../hash.ts'
import type { Random } from '../random.ts'
import { decode, Fr, G2, g2, randomScalar, sumOfMultiples, unlessMalformed } from './curve.ts'
import { scalarBytes } from './formats.ts'
import { decodeCommitments, publicShare } from './sharing.ts'

// Schnorr's proof of knowledge of a discrete logarithm (1989), made non-interactive as by Fiat and Shamir (1986). A
// verifier could simulate it, so it helps to decrypt nothing, and it takes no pairing.

/** The commitments and an index fix the public share. `nonce` is the verifier's, so that no proof serves twice. */
export interface ShareChallenge {
  commitments: readonly Uint8Array[]
  nonce: Uint8Array
}

export interface ShareProof {
  index: number
  /** The challenge scalar, and then the response. */
  proof: Uint8Array
}

const statementOf = ({ commitments, nonce }: ShareChallenge, index: number) =>
  hash('share proof statement', nonce, index, ...commitments)

const scalarFrom = (half: (which: number) => Uint8Array) =>
  randomScalar((length) => concat([half(0), half(1)]).subarray(0, length))

const challengeOf = (statement: Uint8Array, commitment: G2) =>
  scalarFrom((which) => hash('share proof challenge', which, statement, commitment.toBytes()))

export function proveShare(challenge: ShareChallenge, index: number, keyShare: Uint8Array, random: Random): Uint8Array {
  const statement = statementOf(challenge, index)
  // One mask under two challenges gives the share away, and a restored virtual machine may repeat its randomness.
  const salt = random(32)
  const mask = scalarFrom((which) => deriveKey(keyShare, 'share proof mask', which, statement, salt))
  const c = challengeOf(statement, g2.multiply(mask))
  return concat([Fr.toBytes(c), Fr.toBytes(Fr.add(mask, Fr.mul(c, decode.scalar(keyShare, 'the key share'))))])
}

/** Those of `proofs` that do not show knowledge of the share which the commitments promise at their index. */
export function wrongShareProofs<T extends ShareProof>(challenge: ShareChallenge, proofs: readonly T[]): T[] {
  const points = proofs.length > 0 ? decodeCommitments(challenge.commitments) : []
  const holds = ({ index, proof }: ShareProof) => {
    const c = decode.scalar(proof.subarray(0, scalarBytes), 'a share proof')
    const response = decode.scalar(proof.subarray(scalarBytes), 'a share proof')
    const commitment = sumOfMultiples(G2, [g2, publicShare(points, index)], [response, Fr.neg(c)])
    return challengeOf(statementOf(challenge, index), commitment) === c
  }
  return proofs.filter((proof) => unlessMalformed(() => holds(proof)) !== true)
}
