import type { SQLInputValue } from 'node:sqlite'
import { equalBytes } from '../../crypto/bytes.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { type Follower, ForkError } from '../../protocol/log/follower.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import { rescueMarkSeq } from '../parts/catalog/replay.ts'
import type { Warn } from '../parts/naming.ts'

/** Each table of the index that the log fills with no key, and its column for the vault. */
const logTables = { vaults: 'id', segments: 'vault', entries: 'vault', unread: 'vault' }

function copyLog(from: Database, to: Database, vault: VaultId): void {
  for (const [table, column] of Object.entries(logTables)) {
    const sql = `SELECT * FROM ${table} WHERE ${column} = ? AND rowid = ?`
    for (const { at } of from.all<{ at: number }>(`SELECT rowid AS at FROM ${table} WHERE ${column} = ?`, vault)) {
      const values = Object.values(from.get<Record<string, SQLInputValue>>(sql, vault, at) ?? {})
      to.run(`INSERT INTO ${table} VALUES (${values.map(() => '?').join()})`, ...values)
    }
  }
}

export interface StartOverParts {
  log: VaultLog
  catalog: Catalog
  warn: Warn
  /** The same vault with an empty index of its own. */
  scratch(): { log: VaultLog; catalog: Catalog } & Disposable
}

export function restsOnCheckpoint({ ledger, vault }: Follower): boolean {
  return (ledger.state(vault)?.head.seq ?? 0) > 1 && !ledger.hashAt(vault, 1)
}

/** Verifies the whole log afresh, and puts it in the ledger's place with an empty catalog, if that is still needed. */
async function replaceIndex(parts: StartOverParts, isNeeded: () => boolean): Promise<void> {
  const { log, catalog, warn } = parts
  const { ledger, vault: id } = log
  const { database } = catalog
  if (!isNeeded()) return
  using scratch = parts.scratch()
  scratch.log.hints = [...new Set([...log.hints, ...log.state.committee.servers])]
  for (let isDone = false; !isDone; ) {
    const seen = log.state.head.seq
    await scratch.log.sync()
    scratch.catalog.database.run('DELETE FROM unread WHERE seq = ?', rescueMarkSeq)
    isDone = database.transaction(() => {
      if (!isNeeded()) return true
      const { head } = log.state
      if (head.seq !== seen && head.seq > scratch.log.state.head.seq) return false
      const hash = scratch.log.ledger.hashAt(id, head.seq)
      if (!hash || !equalBytes(hash, head.hash)) {
        const conflict = `the key servers have another history up to entry ${head.seq}`
        if (!restsOnCheckpoint(log)) throw new ForkError(`the vault's log has forked: ${conflict}`)
        warn(`the checkpoint that this device started from was forged, or the log has forked: ${conflict}`)
      }
      ledger.forget(id)
      database.run('DELETE FROM unread WHERE vault = ?', id)
      catalog.clear()
      copyLog(scratch.catalog.database, database, id)
      return true
    })
  }
}

/** Does nothing but after a rescue. Nothing in the index is kept, since a thief's checkpoint may have forged the ledger too. */
export function startOver(parts: StartOverParts): Promise<void> {
  const sql = 'SELECT 1 FROM unread WHERE vault = ? AND seq = ?'
  return replaceIndex(parts, () => parts.catalog.database.get(sql, parts.log.vault, rescueMarkSeq) !== undefined)
}

/** A checkpoint is the word of one of the owner's devices, so what the root key does against a thief cannot rest on it. */
export function distrustCheckpoint(parts: StartOverParts): Promise<void> {
  return replaceIndex(parts, () => restsOnCheckpoint(parts.log))
}
