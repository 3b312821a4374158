import type { Ledger } from '../../../protocol/log/ledger.ts'
import { catalogTables, versionColumns } from './catalog.ts'
import { markOutdated } from './replay.ts'

/** An index of up to this size is checked whole at each start. It holds about 5,000 files. */
const maxQuickBytes = 2 * 2 ** 20

const summed = {
  catalogs: 'vault, number, profile',
  unread: 'vault, seq, entry',
  versions: versionColumns,
  uses: 'catalog, segment, version, bytes',
  chunks: 'catalog, segment, offset, length, hash, author',
}

const currentUses = 'SELECT catalog, segment, count(*) FROM uses WHERE current GROUP BY catalog, segment'
const tallies = 'SELECT * FROM tallies WHERE current != 0'

/** What would show a row that has gone missing. */
const mismatches = [
  `SELECT * FROM (${currentUses} EXCEPT ${tallies})`,
  `SELECT * FROM (${tallies} EXCEPT ${currentUses})`,
  'SELECT 1 FROM catalogs WHERE files != (SELECT count(*) FROM versions WHERE catalog = number AND ended_ms IS NULL)',
]

/**
 * Checks every row of a client's index, since a lookup cannot tell a row whose key has rotted from one that never was.
 * Such a row may have been any vault's, so all catalogs are then read again from their logs.
 */
export function scrubIndex(ledger: Ledger): void {
  const { database } = ledger
  ledger.scrub()
  const rotten = Object.entries(summed).map(([table, columns]) => `FROM ${table} WHERE sum != row_sum(${columns})`)
  if ([...rotten.map((rows) => `SELECT 1 ${rows}`), ...mismatches].some((sql) => database.get(sql))) {
    database.transaction(() => {
      for (const table of [...catalogTables, 'unread']) database.run(`DELETE FROM ${table}`)
      database.run('DELETE FROM catalogs WHERE sum != row_sum(vault, number, profile)')
      database.run('UPDATE catalogs SET files = 0')
      for (const vault of ledger.vaults()) markOutdated(database, vault)
    })
    for (const vault of ledger.vaults()) ledger.foundRot(vault)
  }
}

export function scrubIfSmall(ledger: Ledger): void {
  const sql = 'SELECT page_count * page_size AS bytes FROM pragma_page_count, pragma_page_size'
  if ((ledger.database.get<{ bytes: number }>(sql)?.bytes ?? 0) <= maxQuickBytes) scrubIndex(ledger)
}
