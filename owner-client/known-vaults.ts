import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { present } from '../crypto/errors.ts'
import { openDeviceCertificate } from '../network/device.ts'
import { systemDisk } from '../platform/disk.ts'
import { Ledger } from '../protocol/log/ledger.ts'
import { roleOfDevice } from '../protocol/log/state.ts'
import { defaultHome, findDeviceKeys } from './device/home.ts'
import { indexFile, openIndex } from './device/index-database.ts'
import { Catalog } from './parts/catalog/catalog.ts'
import { labelOf } from './parts/labels.ts'

/** The labels of the vaults that this device has seen, from its index alone. None where the home holds no device. */
export async function knownVaults({ home = defaultHome() }: { home?: string | undefined } = {}): Promise<string[]> {
  const keys = await findDeviceKeys(home)
  if (!keys || !existsSync(join(home, indexFile))) return []
  const device = openDeviceCertificate(keys.papers.deviceCertificate)
  const database = openIndex(systemDisk(home))
  try {
    const ledger = new Ledger(database, { keepsHistory: false, needsSecrets: true })
    const all = ledger.vaults().flatMap((id) => {
      const state = present(ledger.state(id))
      const { name } = new Catalog(database, id).profile
      return name && roleOfDevice(state, device) && !state.removal ? { id, name, owner: state.owner } : []
    })
    return all.map((vault) => labelOf(vault, all, device.user)).sort((a, b) => a.localeCompare(b, 'en'))
  } finally {
    database.close()
  }
}
