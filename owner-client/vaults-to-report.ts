import type { Client } from './client.ts'
import { isLogFailure } from './tasks/audit/log-health.ts'
import type { Vault } from './vault.ts'

/**
 * The vault with this label, or all of the user's, for a report of their health. One whose log or name cannot be read
 * needs that most, so it is taken as this device knows it.
 */
export async function vaultsToReport(client: Client, label?: string): Promise<Vault[]> {
  const known = () => client.session.ledger.vaults().flatMap((id) => client.knownVault(id) ?? [])
  // A vault whose creation never got past its first entry has no key, and nothing in it.
  const isOurs = ({ open }: Vault) => open.rights.role !== undefined && open.log.state.epochs.length > 0
  const isNameless = ({ open }: Vault) => !open.catalog.profile.name
  try {
    if (label) return [await client.currentVault(label, { withoutKey: true })]
    const listed = (await client.listVaults()).map(({ id }) => client.byId(id))
    return [...listed, ...known().filter((vault) => isOurs(vault) && isNameless(vault))]
  } catch (error) {
    if (!isLogFailure(error)) throw error
    const ours = known().filter(isOurs)
    if (!label && ours.length > 0) return ours
    if (!label) throw error
    const byId = ours.find(({ id }) => id === label)
    return [byId ?? (await client.vault(label).catch(() => Promise.reject(error)))]
  }
}
