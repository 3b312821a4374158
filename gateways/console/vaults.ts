import type { Client, Vault, VaultId } from '../../owner-client/index.ts'
import { NotFoundError } from '../../owner-client/index.ts'
import type { VaultView } from './api.ts'

/** The page names vaults by ID alone, so another vault that takes a name never stands in for the first. */
export function openVault(client: Client, id: VaultId): Vault {
  const vault = client.knownVault(id)
  if (!vault) throw new NotFoundError('there is no such vault. It may have been removed.')
  return vault
}

export async function listVaults(client: Client): Promise<VaultView[]> {
  return (await client.listVaults()).flatMap(({ id, label, role, k, n, threshold, keyServers, keepMs }) =>
    role ? { id, label, role, k, n, threshold, keyServers, keepMs } : [],
  )
}
