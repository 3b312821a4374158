import * as z from 'zod'
import { hash } from '../hash.ts'
import { bytesOf, bytesUpTo } from '../record.ts'

// Nothing here loads the curve, so code that only carries these values starts quickly.

export const scalarBytes = 32
export const g1Bytes = 48
export const g2Bytes = 96
export const gtBytes = 576

/** α in G2, then γ in GT. */
export const ciphertextBytes = g2Bytes + gtBytes
export const coefficientBytes = 8
export const maxHolders = 255

export const codewordSchema = z.object({
  /** One big-endian integer for each of the capsule's ciphertexts. */
  coefficients: bytesUpTo(maxHolders * coefficientBytes),
  /** A in G2, then B in GT. */
  combination: bytesOf(ciphertextBytes),
})
export type Codeword = z.infer<typeof codewordSchema>

export function ciphertextHash(ciphertext: Uint8Array): Uint8Array {
  return hash('capsule ciphertext', ciphertext)
}
