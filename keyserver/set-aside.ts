import type { VaultId } from '../crypto/ids.ts'
import { decodeRecord } from '../crypto/record.ts'
import type { Database } from '../platform/database.ts'
import { type Decided, decidedSchema } from '../protocol/log/ballots.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import { maxPageBytes } from '../protocol/log/protocol.ts'

/**
 * The entries that this server gave up for a ruling. It may be the only host with those writes, so they stay for a
 * later mend. Their reader verifies them.
 */
export class SetAside {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  /** Keeps the entries that the ledger has and `chosen` lacks, in place of any from before. */
  keep(vault: VaultId, chosen: Ledger, untilMs: number): void {
    const database = this.#database
    database.run('DELETE FROM set_aside WHERE vault = ?', vault)
    const sql = 'SELECT seq, hash FROM entries WHERE vault = ? AND seq < ? ORDER BY seq DESC LIMIT 1'
    const before = (seq: number) => database.get<{ seq: number; hash: Uint8Array }>(sql, vault, seq)
    for (let row = before(Number.MAX_SAFE_INTEGER); row && !chosen.has(vault, row); row = before(row.seq)) {
      const copy = 'INSERT INTO set_aside SELECT vault, seq, hash, decided, ? FROM entries WHERE vault = ? AND seq = ?'
      database.run(copy, Math.floor(untilMs), vault, row.seq)
    }
  }

  tip(vault: VaultId): { seq: number; hash: Uint8Array } | undefined {
    const sql = 'SELECT seq, hash FROM set_aside WHERE vault = ? AND seq BETWEEN 0 AND ? ORDER BY seq DESC LIMIT 1'
    const row = this.#database.get<{ seq: number; hash: Uint8Array }>(sql, vault, Number.MAX_SAFE_INTEGER)
    return row && { ...row }
  }

  /** A page of the whole branch. `shared` gives one of the entries that the log still has. */
  page(vault: VaultId, from: number, limit: number, shared: (limit: number) => Decided[]): Decided[] {
    const first = this.#database.get<{ seq: number | null }>(
      'SELECT min(seq) AS seq FROM set_aside WHERE vault = ?',
      vault,
    )?.seq
    if (typeof first !== 'number') return []
    if (from < first) return shared(Math.min(limit, first - from))
    const page: Decided[] = []
    for (let bytes = 0; page.length < limit && bytes < maxPageBytes; ) {
      const sql = 'SELECT decided FROM set_aside WHERE vault = ? AND seq = ?'
      const row = this.#database.get<{ decided: Uint8Array }>(sql, vault, from + page.length)
      bytes += row?.decided.length ?? 0
      if (!row || (bytes > maxPageBytes && page.length > 0)) break
      page.push(decodeRecord(decidedSchema, row.decided, 'a stored entry'))
    }
    return page
  }

  dropDue(nowMs: number): void {
    if (this.#database.get('SELECT 1 FROM set_aside WHERE until_ms <= ?', nowMs))
      this.#database.run('DELETE FROM set_aside WHERE until_ms <= ?', nowMs)
  }
}
