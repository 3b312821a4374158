import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, present } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import type { Database } from '../../platform/database.ts'
import { type Decided, decidedSchema, isDecision } from './ballots.ts'
import { type Entry, entryBytes, entryHash, entryRecord, vaultIdOf } from './entry.ts'
import { applyEntry, applyFirstEntry, type Outcome } from './rules.ts'
import { type Placement, type SegmentState, segmentStateSchema, type VaultState, vaultStateSchema } from './state.ts'

/** The tables of a ledger, for the first migration of each database that has one. */
export const ledgerTables = `
  CREATE TABLE vaults (id TEXT PRIMARY KEY, seq INTEGER NOT NULL, state BLOB NOT NULL) STRICT;
  CREATE TABLE segments (
    vault TEXT NOT NULL, id TEXT NOT NULL, status TEXT NOT NULL, state BLOB NOT NULL, PRIMARY KEY (vault, id)
  ) STRICT;
  CREATE TABLE entries (
    vault TEXT NOT NULL, seq INTEGER NOT NULL, hash BLOB NOT NULL, decided BLOB, PRIMARY KEY (vault, seq)
  ) STRICT;`

const maxCachedStates = 256
const segmentPageRows = 500

export interface LedgerOptions {
  /** Key servers keep every entry. The others keep the last one, and the hashes of the rest. */
  keepsHistory: boolean
  /** Whether entries must come with their encrypted part. */
  needsSecrets: boolean
  /** Runs inside the transaction that appends an entry. */
  onEntry?(outcome: Outcome, entry: Entry, before: VaultState | undefined): void
}

/** The verified logs that a host follows, in its database. Several processes may share it. */
export class Ledger {
  readonly #database: Database
  readonly #options: LedgerOptions
  readonly #states = new Map<VaultId, VaultState>()

  constructor(database: Database, options: LedgerOptions) {
    this.#database = database
    this.#options = options
  }

  vaults(): VaultId[] {
    return this.#database.all<{ id: VaultId }>('SELECT id FROM vaults ORDER BY id').map(({ id }) => id)
  }

  state(vault: VaultId): VaultState | undefined {
    const seq = this.#database.get<{ seq: number }>('SELECT seq FROM vaults WHERE id = ?', vault)?.seq
    if (seq === undefined) return undefined
    const cached = this.#states.get(vault)
    if (cached?.head.seq === seq) return cached
    const row = present(this.#database.get<{ state: Uint8Array }>('SELECT state FROM vaults WHERE id = ?', vault))
    const state = decodeRecord(vaultStateSchema, row.state, "a vault's stored state")
    if (this.#states.size >= maxCachedStates) this.#states.clear()
    this.#states.set(vault, state)
    return state
  }

  segment(vault: VaultId, id: SegmentId): SegmentState | undefined {
    const row = this.#database.get<{ state: Uint8Array }>(
      'SELECT state FROM segments WHERE vault = ? AND id = ?',
      vault,
      id,
    )
    return row && decodeRecord(segmentStateSchema, row.state, "a segment's stored state")
  }

  placement(vault: VaultId, id: SegmentId): Placement | undefined {
    const segment = this.segment(vault, id)
    return segment?.status === 'gone' ? undefined : segment
  }

  /** Every segment that the log has named, by ID. Entries may be appended while this runs. */
  *segments(vault: VaultId): Generator<SegmentState> {
    const sql = 'SELECT id, state FROM segments WHERE vault = ? AND id > ? ORDER BY id LIMIT ?'
    for (let after = ''; ; ) {
      const rows = this.#database.all<{ id: string; state: Uint8Array }>(sql, vault, after, segmentPageRows)
      for (const row of rows) yield decodeRecord(segmentStateSchema, row.state, "a segment's stored state")
      if (rows.length < segmentPageRows) return
      after = present(rows.at(-1)).id
    }
  }

  *placements(vault: VaultId): Generator<Placement> {
    for (const segment of this.segments(vault)) if (segment.status !== 'gone') yield segment
  }

  hashAt(vault: VaultId, seq: number): Uint8Array | undefined {
    return this.#database.get<{ hash: Uint8Array }>('SELECT hash FROM entries WHERE vault = ? AND seq = ?', vault, seq)
      ?.hash
  }

  entryAt(vault: VaultId, seq: number): Decided | undefined {
    const sql = 'SELECT decided FROM entries WHERE vault = ? AND seq = ?'
    const row = this.#database.get<{ decided: Uint8Array | null }>(sql, vault, seq)
    return row?.decided ? decodeRecord(decidedSchema, row.decided, 'a stored entry') : undefined
  }

  /** Entries from `from` on, as far as they fit. */
  page(vault: VaultId, from: number, limits: { entries: number; bytes: number; secrets: boolean }): Decided[] {
    const page: Decided[] = []
    for (let bytes = 0; page.length < limits.entries; ) {
      const decided = this.entryAt(vault, from + page.length)
      if (!decided) break
      if (!limits.secrets) decided.entry.secret = undefined
      bytes += entryBytes(decided.entry)
      if (bytes > limits.bytes && page.length > 0) break
      page.push(decided)
    }
    return page
  }

  /** What an entry would do in the next slot. Throws if it breaks a rule. */
  check(state: VaultState, entry: Entry): Outcome {
    const outcome = applyEntry(state, (id) => this.segment(state.id, id), entry)
    if (this.#options.needsSecrets && outcome.body.secretHash && !entry.secret) {
      throw new DamagedError(`entry ${outcome.body.seq} came without its encrypted part`)
    }
    return outcome
  }

  /** Verifies and appends the entries that are new, all or none. Returns how many those were. */
  append(vault: VaultId, entries: readonly Decided[]): number {
    if (entries.length === 0) return 0
    try {
      return this.#database.transaction(() => entries.filter((decided) => this.#appendOne(vault, decided)).length)
    } catch (error) {
      this.#states.delete(vault)
      throw error
    }
  }

  #appendOne(vault: VaultId, { entry, decision }: Decided): boolean {
    const before = this.state(vault)
    const { seq } = entryRecord.peek(entry.signed)
    if (before && seq <= before.head.seq) return false
    const hash = entryHash(entry)
    const vouched = before
      ? decision && isDecision(decision, before.committee.servers, { vault, seq }, hash)
      : vaultIdOf(entry) === vault
    if (!vouched) throw new DamagedError(`entry ${seq} was not decided by the vault's key servers`)
    const outcome = before ? this.check(before, entry) : applyFirstEntry(entry)
    this.#save(outcome.state, outcome.changed.values(), { entry, decision })
    this.#options.onEntry?.(outcome, entry, before)
    return true
  }

  #save(state: VaultState, segments: Iterable<SegmentState>, last: Decided): void {
    const { id, head } = state
    const database = this.#database
    database.run('INSERT OR REPLACE INTO vaults VALUES (?, ?, ?)', id, head.seq, encodeRecord(state))
    for (const segment of segments) {
      database.run(
        'INSERT OR REPLACE INTO segments VALUES (?, ?, ?, ?)',
        id,
        segment.id,
        segment.status,
        encodeRecord(segment),
      )
    }
    if (!this.#options.keepsHistory) {
      database.run('UPDATE entries SET decided = NULL WHERE vault = ? AND seq = ?', id, head.seq - 1)
    }
    database.run('INSERT INTO entries VALUES (?, ?, ?, ?)', id, head.seq, head.hash, encodeRecord(last))
    this.#states.set(id, state)
  }

  /** Starts a log from a verified checkpoint, unless it has been started in the meantime. */
  adopt(state: VaultState, segments: Iterable<SegmentState>, last: Decided): boolean {
    if (!equalBytes(entryHash(last.entry), state.head.hash))
      throw new DamagedError('the checkpoint is of another entry')
    try {
      return this.#database.transaction(() => {
        if ((this.state(state.id)?.head.seq ?? 0) > 0) return false
        this.#save(state, segments, last)
        return true
      })
    } finally {
      this.#states.delete(state.id)
    }
  }

  forget(vault: VaultId): void {
    this.#database.transaction(() => {
      this.#database.run('DELETE FROM vaults WHERE id = ?', vault)
      this.#database.run('DELETE FROM segments WHERE vault = ?', vault)
      this.#database.run('DELETE FROM entries WHERE vault = ?', vault)
    })
    this.#states.delete(vault)
  }
}
