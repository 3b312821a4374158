import { storedAnnouncements } from '../network/host/discovery/stored-announcements.ts'
import { openStore } from '../network/host/store.ts'
import { maxBootstrapAddresses } from '../network/membership/network-card.ts'
import { isDatabaseDamage } from '../platform/database.ts'
import type { Disk } from '../platform/disk.ts'

/** Where the peers that this folder's host heard from last could be dialled. It needs no key, and no running host. */
export function knownAddresses(disk: Disk, authorityKey: Uint8Array): string[] {
  try {
    using opened = new DisposableStack()
    const store = opened.adopt(openStore(disk), (database) => database.close())
    return storedAnnouncements(store, authorityKey, maxBootstrapAddresses / 2).flatMap(({ id, addresses }) =>
      addresses.slice(0, 2).map((address) => `${address}/p2p/${id}`),
    )
  } catch (error) {
    if (isDatabaseDamage(error)) return []
    throw error
  }
}
