import type { SQLInputValue } from 'node:sqlite'
import { equalBytes } from '../../crypto/bytes.ts'
import type { VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { ForkError } from '../../protocol/log/follower.ts'
import type { OpenVault } from '../open-vault.ts'
import { rescueMarkSeq } from '../parts/catalog/replay.ts'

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

export function restsOnCheckpoint({ id, session: { ledger } }: OpenVault): boolean {
  return (ledger.state(id)?.head.seq ?? 0) > 1 && !ledger.hashAt(id, 1)
}

/** Verifies the whole log afresh, and puts it in the ledger's place with an empty catalog, if that is still needed. */
async function replaceIndex(vault: OpenVault, isNeeded: () => boolean): Promise<void> {
  const { id, session } = vault
  const { database, ledger } = session
  if (!isNeeded()) return
  using scratch = vault.scratch()
  scratch.log.hints = [...new Set([...vault.log.hints, ...vault.state.committee.servers])]
  for (let isDone = false; !isDone; ) {
    const seen = vault.state.head.seq
    await scratch.log.sync()
    scratch.session.database.run('DELETE FROM unread WHERE seq = ?', rescueMarkSeq)
    isDone = database.transaction(() => {
      if (!isNeeded()) return true
      const { head } = vault.state
      if (head.seq !== seen && head.seq > scratch.state.head.seq) return false
      const hash = scratch.session.ledger.hashAt(id, head.seq)
      if (!hash || !equalBytes(hash, head.hash)) {
        const conflict = `the key servers have another history up to entry ${head.seq}`
        if (!restsOnCheckpoint(vault)) throw new ForkError(`the vault's log has forked: ${conflict}`)
        vault.warn(`the checkpoint that this device started from was forged, or the log has forked: ${conflict}`)
      }
      ledger.forget(id)
      database.run('DELETE FROM unread WHERE vault = ?', id)
      vault.catalog.clear()
      copyLog(scratch.session.database, database, id)
      return true
    })
  }
}

/** Does nothing but after a rescue. Nothing in the index is kept, since a thief's checkpoint may have forged the ledger too. */
export function startOver(vault: OpenVault): Promise<void> {
  const sql = 'SELECT 1 FROM unread WHERE vault = ? AND seq = ?'
  return replaceIndex(vault, () => vault.session.database.get(sql, vault.id, rescueMarkSeq) !== undefined)
}

/** A checkpoint is the word of one of the owner's devices, so what the root key does against a thief cannot rest on it. */
export function distrustCheckpoint(vault: OpenVault): Promise<void> {
  return replaceIndex(vault, () => restsOnCheckpoint(vault))
}
