import { StrewError } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { openSoundDatabase } from '../../platform/sound-database.ts'
import { readable } from '../../platform/summed-table.ts'
import { openBatch } from '../../protocol/audit/batches.ts'
import { isTrusted, openDelegation } from '../../protocol/audit/delegation.ts'
import type { Subject } from '../../protocol/audit/protocol.ts'
import { Records, recordTables } from '../../protocol/audit/records.ts'
import { verifierSums } from '../../protocol/audit/tables.ts'
import { TokenStore, tokenTables } from '../../protocol/audit/token-store.ts'
import { lapseTable } from '../../protocol/lapses.ts'
import { maxClockSkewMs } from '../../protocol/limits.ts'
import { Ledger, type Replacement } from '../../protocol/log/ledger.ts'
import { ledgerSums, ledgerTables } from '../../protocol/log/ledger-tables.ts'
import type { Outcome } from '../../protocol/log/rules.ts'
import type { VaultState } from '../../protocol/log/state.ts'

const migrations = [
  `${ledgerTables}${tokenTables}${recordTables}
  CREATE TABLE founded (only INTEGER PRIMARY KEY, ms INTEGER NOT NULL) STRICT;
  CREATE TABLE resigned (vault TEXT PRIMARY KEY, seq INTEGER NOT NULL) STRICT;
  CREATE TABLE sealed (
    vault TEXT NOT NULL, segment TEXT NOT NULL, seq INTEGER NOT NULL, tokens BLOB NOT NULL, PRIMARY KEY (vault, segment)
  ) STRICT;
  CREATE TABLE audited (vault TEXT NOT NULL, subject ANY NOT NULL, ms INTEGER NOT NULL, PRIMARY KEY (vault, subject)) STRICT;
  CREATE INDEX audited_in_order ON audited (vault, ms);
  CREATE TABLE lapses (
    vault TEXT NOT NULL, peer TEXT NOT NULL, kind TEXT NOT NULL, since_ms INTEGER NOT NULL, times INTEGER NOT NULL,
    PRIMARY KEY (vault, peer, kind)
  ) STRICT;`,
  `${verifierSums}
  DROP INDEX audited_in_order;
  DROP TABLE lapses;
  ${lapseTable}`,
  ledgerSums,
]

/** All that the auditor keeps on its disk. It can be rebuilt from the logs and the pieces. */
export class Books {
  readonly database: Database
  readonly ledger: Ledger
  readonly tokens: TokenStore
  readonly #place: PeerSurroundings

  static async open(place: PeerSurroundings): Promise<Books> {
    const database = await openSoundDatabase(place.disk, 'auditor.db', { migrations, durable: true }, (reason) =>
      place.journal.warn('the database is damaged: it is set aside, and is rebuilt from the logs', { reason }),
    )
    const sql = 'INSERT INTO founded VALUES (1, ?) ON CONFLICT DO UPDATE SET ms = excluded.ms WHERE ms > excluded.ms'
    database.run(sql, Math.floor(place.clock.now()))
    return new Books(database, place)
  }

  private constructor(database: Database, place: PeerSurroundings) {
    this.database = database
    this.#place = place
    this.tokens = new TokenStore(database, place.diskKey, place.random)
    this.ledger = new Ledger(database, {
      keepsHistory: false,
      needsSecrets: false,
      onEntry: (one) => this.#follow(one),
      onReplace: (replacement) => this.#replace(replacement),
      onRot: (vault) => place.journal.warn("a row of a vault's log is damaged: the log is read again", { vault }),
    })
  }

  /** Everything in the new log is due for an audit. */
  #replace({ vault, swap }: Replacement): void {
    swap()
    for (const table of ['sealed', 'audited']) this.database.run(`DELETE FROM ${table} WHERE vault = ?`, vault)
    for (const { id } of this.ledger.placements(vault)) this.markAudited(vault, id, 0)
    for (const { capsule } of this.ledger.state(vault)?.epochs ?? []) this.markAudited(vault, capsule.epoch, 0)
  }

  #follow({ body, state, changed }: Outcome): void {
    const { database } = this
    const { id: vault } = state
    const { seq, timeMs, actions } = body
    // Tokens from before these books, or from before the vault was last forgotten, may have been spent.
    const sql =
      'SELECT 1 FROM founded WHERE ms <= ? AND NOT EXISTS (SELECT 1 FROM resigned WHERE vault = ? AND seq >= ?)'
    const takesTokens = state.auditor?.peer === this.#place.transport.self && database.get(sql, timeMs, vault, seq)
    for (const action of actions) {
      if (action.type === 'epoch') this.markAudited(vault, action.epoch.capsule.epoch, timeMs)
      if (action.type !== 'store') continue
      for (const { segment, tokens } of action.stored) {
        this.markAudited(vault, segment.id, timeMs)
        if (tokens && takesTokens)
          database.run('INSERT OR IGNORE INTO sealed VALUES (?, ?, ?, ?)', vault, segment.id, seq, tokens)
      }
    }
    for (const { id, status } of changed.values()) {
      if (status !== 'gone') continue
      database.run('DELETE FROM audited WHERE vault = ? AND subject = ?', vault, id)
      for (const table of ['sealed', 'batches'])
        database.run(`DELETE FROM ${table} WHERE vault = ? AND segment = ?`, vault, id)
    }
    const firstEpoch = state.epochs[0]?.capsule.epoch ?? 0
    // Numbers sort before text, so this concerns epochs alone.
    database.run('DELETE FROM audited WHERE vault = ? AND subject < ?', vault, firstEpoch)
  }

  /** Opens the tokens that the writers of these segments made for this auditor, where they can be trusted. */
  async unsealTokens(state: VaultState, segments: readonly SegmentId[]): Promise<void> {
    const { id: vault, auditor } = state
    let auditKey: ReturnType<typeof openDelegation> | undefined
    for (const id of segments) {
      const sql = 'DELETE FROM sealed WHERE vault = ? AND segment = ? RETURNING seq + 0.0 AS seq, tokens'
      const [row] = this.database.all<{ seq: number; tokens: Uint8Array }>(sql, vault, id)
      const segment = this.ledger.placement(vault, id)
      if (!row || !Number.isSafeInteger(row.seq) || !segment || !auditor || !isTrusted(state, row.seq)) continue
      try {
        auditKey ??= openDelegation(this.#place.identity, vault, auditor)
        this.tokens.keep(vault, id, await openBatch(row.tokens, await auditKey, vault, segment), row.seq)
      } catch (error) {
        if (!(error instanceof StrewError)) throw error
        this.#place.journal.warn("cannot use a writer's tokens", { vault, segment: id, reason: error.message })
      }
    }
  }

  markAudited(vault: VaultId, subject: Subject, atMs: number): void {
    this.database.run('INSERT OR REPLACE INTO audited VALUES (?, ?, ?)', vault, subject, Math.floor(atMs))
  }

  /**
   * The subjects that are due for an audit, the longest ago first. The log says which there are, so a row that is lost
   * or lies in the future makes one due, and never hides it.
   */
  due(state: VaultState): Subject[] {
    const nowMs = this.#place.clock.now()
    const sql = `SELECT ${readable('subject')} AS subject, ms + 0.0 AS ms FROM audited WHERE vault = ? AND ms <= ?`
    const rows = this.database.all<{ subject: Subject; ms: number }>(sql, state.id, nowMs + maxClockSkewMs)
    const auditedMs = new Map(rows.map(({ subject, ms }) => [subject, ms]))
    const lastMs = (subject: Subject) => auditedMs.get(subject) ?? 0
    return [
      ...state.epochs.map(({ capsule }) => capsule.epoch),
      ...this.ledger.placements(state.id).map(({ id }) => id),
    ]
      .filter((subject) => lastMs(subject) <= nowMs - this.#place.timings().auditEveryMs)
      .sort((a, b) => lastMs(a) - lastMs(b))
  }

  forget(vault: VaultId): void {
    const { database } = this
    database.transaction(() => {
      const seq = this.ledger.state(vault)?.head.seq ?? 0
      const sql = 'INSERT INTO resigned VALUES (?, ?) ON CONFLICT DO UPDATE SET seq = max(seq, excluded.seq)'
      if (seq > 0) database.run(sql, vault, seq)
      this.ledger.forget(vault)
      new Records(database, vault).forget()
      for (const table of ['sealed', 'batches', 'audited', 'lapses'])
        database.run(`DELETE FROM ${table} WHERE vault = ?`, vault)
    })
  }
}
