import { type EncryptionKey, encryptionKeyOf } from '../../crypto/encryption-key.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { SigningKey } from '../../crypto/signature.ts'
import type { KnownPeer } from '../../network/directory.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import type { Delegation } from '../log/entry.ts'
import type { VaultState } from '../log/state.ts'

// Each delegation draws a new audit key, and the owner keeps no copy. So a former auditor can open no later tokens,
// and a later one none that were spent before its time.

const contextOf = (vault: VaultId) => ['audit key', vault]

export async function makeDelegation(
  { identity, random }: Pick<Surroundings, 'identity' | 'random'>,
  vault: VaultId,
  auditor: KnownPeer,
): Promise<Delegation> {
  const { signcrypt } = await import('../../crypto/audit/delegation.ts')
  const { secretKey, publicKey } = encryptionKeyOf(new SigningKey(random(32)))
  const parties = { sender: encryptionKeyOf(identity), recipient: auditor.encryptionKey, context: contextOf(vault) }
  return { peer: auditor.id, publicKey, grant: await signcrypt(parties, secretKey, random) }
}

export async function openDelegation(
  identity: SigningKey,
  vault: VaultId,
  { sender, grant, publicKey }: NonNullable<VaultState['auditor']>,
): Promise<EncryptionKey> {
  // Key servers that appoint an auditor grant it nothing, and name the key in its certificate.
  if (grant.length === 0) return encryptionKeyOf(identity)
  const { unsigncrypt } = await import('../../crypto/audit/delegation.ts')
  const parties = { sender, recipient: encryptionKeyOf(identity), context: contextOf(vault) }
  return { secretKey: await unsigncrypt(parties, grant), publicKey }
}

/** Whether tokens from entry `seq` can be known only to the auditor and to someone who may still write. */
export function isTrusted({ auditor, distrustSeq, bars, owner }: VaultState, seq: number): boolean {
  if (!auditor || seq < auditor.seq || seq <= distrustSeq) return false
  return !bars.some(({ user, generation }) => user === owner && auditor.generation < generation)
}
