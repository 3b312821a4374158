import * as z from 'zod'
import { hash } from '../hash.ts'
import { segmentIdSchema, vaultIdSchema } from '../ids.ts'
import { bytesOf, bytesUpTo, digest } from '../record.ts'
import { maxBlockBytes } from '../segment.ts'
import { g1Bytes, g2Bytes, scalarBytes } from '../threshold/formats.ts'
import { type PieceShape, pieceShapeSchema } from './sampling.ts'

// Nothing here loads the curve, so code that only carries these values starts quickly.

export const sectorBytes = 31
export const sectorsPerSpan = Math.ceil(maxBlockBytes / sectorBytes)
export const publicTagBytes = g1Bytes
export const maxPiecesPerChallenge = 4096
export const spansPerChallenge = 460

/** v in G2, then one generator of G1 for each sector: about 99 KiB. */
export const tagKeyBytes = g2Bytes + sectorsPerSpan * g1Bytes
export const tagKeySchema = bytesOf(tagKeyBytes)

/** A short name for a tagger's public key. */
export function tagKeyId(publicKey: Uint8Array): Uint8Array {
  return hash('tag key', publicKey)
}

export const taggedPieceSchema = z.object({
  vault: vaultIdSchema,
  segment: segmentIdSchema,
  point: z.int().min(0).max(255),
  shape: pieceShapeSchema,
})
export type TaggedPiece = z.infer<typeof taggedPieceSchema>

/** A fresh random seed, and pieces that one peer holds and one key tagged. */
export const publicChallengeSchema = z.object({
  seed: digest,
  pieces: z.array(taggedPieceSchema).min(1).max(maxPiecesPerChallenge),
})
export type PublicChallenge = z.infer<typeof publicChallengeSchema>

export const publicProofSchema = z.object({
  /** σ: the challenged tags, combined. */
  tag: bytesOf(g1Bytes),
  /** T: a commitment to the masks. */
  commitment: bytesOf(g1Bytes),
  /** μ: a masked scalar for each sector of the longest challenged span. */
  sectors: bytesUpTo(sectorsPerSpan * scalarBytes),
})
export type PublicProof = z.infer<typeof publicProofSchema>

/** What one tag covers: as many consecutive blocks of a piece as fit in 64 KiB. */
export interface Span {
  index: number
  firstStripe: number
  stripes: number
}

const stripesPerSpan = ({ blockBytes }: PieceShape) => Math.floor(maxBlockBytes / blockBytes)

export function spanCount(shape: PieceShape): number {
  return Math.ceil(shape.stripes / stripesPerSpan(shape))
}

export function spanAt(shape: PieceShape, index: number): Span {
  const firstStripe = index * stripesPerSpan(shape)
  return { index, firstStripe, stripes: Math.min(stripesPerSpan(shape), shape.stripes - firstStripe) }
}
