import { toHex } from '../../crypto/bytes.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { type Disk, scratchDisk } from '../../platform/disk.ts'
import { Ledger, type LedgerOptions, type Replacement } from '../../protocol/log/ledger.ts'
import { logTables } from '../../protocol/log/ledger-tables.ts'
import { openIndex } from '../device/index-database.ts'
import { Catalog, catalogTables } from '../parts/catalog/catalog.ts'
import { markOutdated, noteEntry, outdatedMarkSeq } from '../parts/catalog/replay.ts'

/** This device may be the only host that knows the writes on a branch that lost, so it keeps its index of them. */
function setAside(disk: Pick<Disk, 'database'>, ledger: Ledger, vault: VaultId, lastHash: Uint8Array): void {
  const { database } = ledger
  const { number } = new Catalog(database, vault)
  const file = `set-aside-${toHex(lastHash).slice(0, 16)}.db`
  const copy = openIndex(disk, file)
  try {
    copy.transaction(() => {
      if (copy.get('SELECT 1 FROM vaults')) return
      for (const { name, vaultColumn } of logTables) database.copyTo(copy, name, `${vaultColumn} = ?`, vault)
      for (const table of ['catalogs', 'unread']) database.copyTo(copy, table, 'vault = ?', vault)
      for (const table of catalogTables) database.copyTo(copy, table, 'catalog = ?', number)
    })
  } finally {
    // Closing it is what syncs it.
    copy.close()
  }
  database.run('INSERT OR REPLACE INTO set_aside VALUES (?, ?)', vault, file)
}

export const isSetAsideFile = (name: string): boolean => /^set-aside-[0-9a-f]{16}\.db$/.test(name)

/** The files in the home folder that hold a branch of this vault's log which a ruling has set aside. */
export function setAsideFiles(database: Database, vault: VaultId): string[] {
  const rows = database.all<{ file: string }>('SELECT file FROM set_aside WHERE vault = ?', vault)
  return rows.map(({ file }) => file).filter(isSetAsideFile)
}

/** The ledger in a client's index. It hands each entry on to the vault's catalog. */
export function indexLedger(
  database: Database,
  disk: Pick<Disk, 'database'>,
  { onRot, onEntry }: Pick<LedgerOptions, 'onRot' | 'onEntry'> = {},
): Ledger {
  const replace = ({ vault, from, isOverruled, swap }: Replacement) => {
    // A branch whose state has rotted is kept too, so that its loss is reported.
    const last = isOverruled && (ledger.state(vault)?.head ?? ledger.lastSoundEntry(vault))
    if (last && !from.has(vault, last)) setAside(disk, ledger, vault, last.hash)
    swap()
    new Catalog(database, vault).clear()
    database.run('DELETE FROM unread WHERE vault = ?', vault)
    from.database.copyTo(database, 'unread', 'vault = ? AND seq != ?', vault, outdatedMarkSeq)
  }
  const ledger: Ledger = new Ledger(database, {
    keepsHistory: false,
    needsSecrets: true,
    takesForkedLog: true,
    onEntry(outcome, entry, before) {
      noteEntry(database, outcome, entry)
      onEntry?.(outcome, entry, before)
    },
    onReplace: replace,
    onRot(vault) {
      onRot?.(vault)
      // Once the transaction that met the rot is over, so that the next command knows even if this one ends now.
      queueMicrotask(() => {
        try {
          if (ledger.isRotten(vault)) markOutdated(database, vault)
        } catch {
          // Then the next command meets it too.
        }
      })
    },
    scratch: () => scratchLedger(),
  })
  return ledger
}

export function scratchLedger(events: Pick<LedgerOptions, 'onEntry'> = {}): Ledger & Disposable {
  const database = openIndex(scratchDisk)
  return Object.assign(indexLedger(database, scratchDisk, events), { [Symbol.dispose]: () => database.close() })
}
