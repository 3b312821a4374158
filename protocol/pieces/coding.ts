import { rowOf } from '../../crypto/erasure/code.ts'
import { combine } from '../../crypto/erasure/kernel.ts'
import { present } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import { type PeerId, publicKeyOfPeer, type SegmentId, type VaultId } from '../../crypto/ids.ts'
import { type SigningKey, verifies } from '../../crypto/signature.ts'
import type { RelayedPart } from './protocol.ts'

/** For each point, its piece's block of each stripe. A stripe is its k source blocks. */
export function blocksAt(points: readonly number[], stripes: readonly (readonly Uint8Array[])[]): Uint8Array[][] {
  const k = present(stripes[0]).length
  const coded = points.filter((point) => point >= k)
  const rows = coded.map((point) => rowOf(point, k))
  const combined = stripes.map((stripe) => (rows.length > 0 ? combine(rows, stripe) : []))
  return points.map((point) =>
    stripes.map((stripe, i) => present(stripe[point] ?? combined[i]?.[coded.indexOf(point)])),
  )
}

export interface RelayedPiece {
  vault: VaultId
  segment: SegmentId
  point: number
}

export const partDigest = (blocks: readonly Uint8Array[]) => hash('relayed blocks', ...blocks)

function partClaim(
  { vault, segment, point }: RelayedPiece,
  { firstStripe, stripes, digest }: Omit<RelayedPart, 'signature'>,
) {
  return hash('relayed part', vault, segment, point, firstStripe, stripes, digest)
}

export function signPart(
  relay: SigningKey,
  piece: RelayedPiece,
  firstStripe: number,
  blocks: readonly Uint8Array[],
): RelayedPart {
  const part = { firstStripe, stripes: blocks.length, digest: partDigest(blocks) }
  return { ...part, signature: relay.sign('relayed part', partClaim(piece, part)) }
}

export function isSignedPart(relay: PeerId, piece: RelayedPiece, part: RelayedPart): boolean {
  return verifies(publicKeyOfPeer(relay), 'relayed part', partClaim(piece, part), part.signature)
}
