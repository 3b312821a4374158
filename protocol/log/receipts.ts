import { hash } from '../../crypto/hash.ts'
import { peerIdOf, publicKeyOfPeer, type VaultId } from '../../crypto/ids.ts'
import { type SigningKey, verifies } from '../../crypto/signature.ts'
import type { Capsule, CodewordReceipt, Receipt, Segment } from './entry.ts'

// A receipt names the placement's revision, and the log takes it for that revision alone. So once the revision has
// passed, a peer that the log does not list knows that it never will, and can free its piece.
function pieceClaim(vault: VaultId, { id, epoch, k, size, root }: Segment, revision: number, point: number) {
  return hash('piece receipt', vault, id, epoch, k, size, root, revision, point)
}

export function signReceipt(
  key: SigningKey,
  vault: VaultId,
  segment: Segment,
  revision: number,
  point: number,
): Receipt {
  const signature = key.sign('piece receipt', pieceClaim(vault, segment, revision, point))
  return { peer: peerIdOf(key.publicKey), point, signature }
}

export function isReceipt({ peer, point, signature }: Receipt, vault: VaultId, segment: Segment, revision: number) {
  return verifies(publicKeyOfPeer(peer), 'piece receipt', pieceClaim(vault, segment, revision, point), signature)
}

export function codewordClaim(vault: VaultId, { epoch, id, ciphertextHashes }: Capsule) {
  return hash('codeword receipt', vault, epoch, id, ...ciphertextHashes)
}

export function signCodewordReceipt(key: SigningKey, vault: VaultId, capsule: Capsule): CodewordReceipt {
  return { peer: peerIdOf(key.publicKey), signature: key.sign('codeword receipt', codewordClaim(vault, capsule)) }
}

export function isCodewordReceipt({ peer, signature }: CodewordReceipt, vault: VaultId, capsule: Capsule): boolean {
  return verifies(publicKeyOfPeer(peer), 'codeword receipt', codewordClaim(vault, capsule), signature)
}
