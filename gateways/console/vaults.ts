import { NotFoundError } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { Client } from '../../owner-client/client.ts'
import type { Vault } from '../../owner-client/vault.ts'
import type { VaultView } from './api.ts'

/** The page names vaults by ID alone, so another vault that takes a name never stands in for the first. */
export function openVault(client: Client, id: VaultId): Vault {
  const state = client.session.ledger.state(id)
  if (!state || state.removal) throw new NotFoundError('there is no such vault. It may have been removed.')
  return client.byId(id)
}

export async function listVaults(client: Client): Promise<VaultView[]> {
  return (await client.listVaults()).flatMap(({ id, label, role, k, n, threshold, keyServers, keepMs }) =>
    role ? { id, label, role, k, n, threshold, keyServers, keepMs } : [],
  )
}
