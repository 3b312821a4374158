import type { SQLInputValue } from 'node:sqlite'
import type { VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'

/** The tables of a ledger, for the first migration of each database that has one. */
export const ledgerTables = `
  CREATE TABLE vaults (id TEXT PRIMARY KEY, seq INTEGER NOT NULL, state BLOB NOT NULL) STRICT;
  CREATE TABLE segments (
    vault TEXT NOT NULL, id TEXT NOT NULL, status TEXT NOT NULL, state BLOB NOT NULL, PRIMARY KEY (vault, id)
  ) STRICT;
  CREATE TABLE entries (
    vault TEXT NOT NULL, seq INTEGER NOT NULL, hash BLOB NOT NULL, decided BLOB, PRIMARY KEY (vault, seq)
  ) STRICT;`

/** A later migration of each database that has a ledger. */
export const ledgerSums = `
  ALTER TABLE vaults ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE vaults SET sum = row_sum(id, seq, state);
  ALTER TABLE segments ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE segments SET sum = row_sum(vault, id, status, state);
  ALTER TABLE entries ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE entries ADD COLUMN decided_sum INTEGER NOT NULL DEFAULT 0;
  UPDATE entries SET sum = row_sum(vault, seq, hash), decided_sum = row_sum(decided);
  CREATE TABLE rulings (vault TEXT NOT NULL, serial INTEGER NOT NULL, signed BLOB NOT NULL, sum INTEGER NOT NULL, PRIMARY KEY (vault, serial)) STRICT;`

/** A table whose rows each belong to a vault. `sum` covers the vault's column and then `summed`. */
export interface VaultTable {
  name: string
  vaultColumn: string
  summed: string
  /** Another condition that marks a row as rotten. */
  orElse?: string
}

/** The tables that the entries of a log fill. */
export const logTables: readonly VaultTable[] = [
  { name: 'vaults', vaultColumn: 'id', summed: 'seq, state' },
  { name: 'segments', vaultColumn: 'vault', summed: 'id, status, state' },
  { name: 'entries', vaultColumn: 'vault', summed: 'seq, hash', orElse: 'decided_sum != row_sum(decided)' },
]

export const rulingTable: VaultTable = { name: 'rulings', vaultColumn: 'vault', summed: 'serial, signed' }

/**
 * Reads every row of a table, and returns the vaults that have a rotten one. A row whose vault's ID has rotted is
 * given back to the vault that its sum fits, since nothing else would ever miss it.
 */
export function findRot(database: Database, { name, vaultColumn, summed, orElse = '0' }: VaultTable): VaultId[] {
  const rotten = `SELECT rowid AS at, ${vaultColumn} AS vault FROM ${name} NOT INDEXED
    WHERE sum != row_sum(${vaultColumn}, ${summed}) OR ${orElse}`
  const rows = database.all<{ at: SQLInputValue; vault: VaultId }>(rotten)
  if (rows.length === 0) return []
  const sound = `SELECT id AS vault FROM vaults WHERE sum = row_sum(id, seq, state)
    UNION SELECT vault FROM entries WHERE seq = 0 AND sum = row_sum(vault, seq, hash)`
  const known = database.all<{ vault: VaultId }>(sound).map(({ vault }) => vault)
  const giveBack = `UPDATE OR REPLACE ${name} SET ${vaultColumn} = ?1
    WHERE rowid = ?2 AND ${vaultColumn} != ?1 AND sum = row_sum(?1, ${summed})`
  return rows.flatMap(({ at, vault }) => {
    if (known.some((candidate) => database.run(giveBack, candidate, at) > 0)) return []
    if (known.includes(vault)) return vault
    database.run(`DELETE FROM ${name} WHERE rowid = ?`, at)
    return known
  })
}
