import type { SQLInputValue } from 'node:sqlite'
import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, kindOf, present } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { signedSchema } from '../../crypto/signature.ts'
import { type Clock, repeat } from '../../platform/clock.ts'
import { Database } from '../../platform/database.ts'
import { scratchDisk } from '../../platform/disk.ts'
import { RottenRowError, rowSum } from '../../platform/row-sum.ts'
import { Turns } from '../../platform/turns.ts'
import { type Decided, decidedSchema, isDecision } from './ballots.ts'
import { type Entry, entryBytes, entryHash, entryRecord, vaultIdOf } from './entry.ts'
import { findRot, ledgerSums, ledgerTables, logTables, rulingTable } from './ledger-tables.ts'
import { applyEntry, applyFirstEntry, type Outcome } from './rules.ts'
import { type Ruling, rulingRecord } from './ruling.ts'
import { type Placement, type SegmentState, segmentStateSchema, type VaultState, vaultStateSchema } from './state.ts'

const scrubEveryMs = 86_400_000
const maxCachedStates = 256
const segmentPageRows = 500

export interface LedgerOptions {
  /** Key servers keep every entry. The others keep the last one, and the hashes of the rest. */
  keepsHistory: boolean
  /** Whether entries must come with their encrypted part. */
  needsSecrets: boolean
  /**
   * For a device: one whose state of a vault has rotted takes a forked log as a new device would, so that it can mend
   * the vault. A peer waits for the ruling instead, since it would serve by rights that a lost entry has taken away.
   */
  takesForkedLog?: boolean
  /** Runs inside the transaction that appends an entry. */
  onEntry?(outcome: Outcome, entry: Entry, before: VaultState | undefined): void
  /** Told once when a vault's rows are found rotten. */
  onRot?(vault: VaultId): void
  /** For a host whose `onEntry` fills tables that a replacement must bring along. */
  scratch?(): Ledger & Disposable
  /** Runs inside the transaction of `replace`, and calls `swap` once. */
  onReplace?(replacement: Replacement): void
}

export interface Replacement {
  vault: VaultId
  from: Ledger
  /** Whether a ruling has set aside entries that this ledger has. */
  isSetAside: boolean
  /** Whether entries of this ledger's may be missing from the other. `isSetAside` needs a sound state to tell. */
  isOverruled: boolean
  swap(): void
}

interface SegmentRow {
  id: string
  status: string
  state: Uint8Array
  sum: number
}

interface EntryRow {
  hash: Uint8Array
  decided: Uint8Array | null
  sum: number
  decided_sum: number
}

/** The verified logs that a host follows, in its database. Several processes may share it. */
export class Ledger {
  readonly database: Database
  /** For work that replaces a vault's log, which one process does once at a time. */
  readonly turns = new Turns<VaultId>()
  readonly #options: LedgerOptions
  readonly #states = new Map<VaultId, { state: VaultState; sum: number }>()
  readonly #rotten = new Set<VaultId>()
  #doubtsRows = false

  constructor(database: Database, options: LedgerOptions) {
    this.database = database
    this.#options = options
  }

  /** An empty ledger that keeps nothing once it is disposed of. */
  static temporary(options: LedgerOptions): Ledger & Disposable {
    const database = new Database(scratchDisk, 'ledger', { migrations: [ledgerTables, ledgerSums], durable: false })
    return Object.assign(new Ledger(database, options), { [Symbol.dispose]: () => database.close() })
  }

  /** An empty ledger from which `replace` can take a vault. */
  scratch(): Ledger & Disposable {
    const { scratch, keepsHistory, needsSecrets } = this.#options
    return scratch?.() ?? Ledger.temporary({ keepsHistory, needsSecrets })
  }

  get takesForkedLog(): boolean {
    return this.#options.takesForkedLog ?? false
  }

  /** Whether some of what this host keeps of a vault is not as it was written, so that its log must be read afresh. */
  isRotten(vault: VaultId): boolean {
    return this.#rotten.has(vault)
  }

  rottenVaults(): VaultId[] {
    return [...this.#rotten]
  }

  /** Notes that, and returns the error for whoever met it. */
  foundRot(vault: VaultId): RottenRowError {
    if (!this.#rotten.has(vault)) this.#options.onRot?.(vault)
    this.#rotten.add(vault)
    return new RottenRowError("this machine's copy of the vault's log is damaged, and is being read again. Try again.")
  }

  /** Checks every row. A lookup cannot tell a row whose key has rotted from one that never was. */
  scrub(tables = [...logTables, rulingTable]): void {
    for (const table of tables) for (const vault of findRot(this.database, table)) this.foundRot(vault)
  }

  vaults(): VaultId[] {
    return this.database.all<{ id: VaultId }>('SELECT id FROM vaults ORDER BY id').map(({ id }) => id)
  }

  /** Undefined for a vault that is unknown here, or whose state has rotted. */
  state(vault: VaultId): VaultState | undefined {
    const sum = this.database.get<{ sum: number }>('SELECT sum FROM vaults WHERE id = ?', vault)?.sum
    if (sum === undefined) return undefined
    const cached = this.#states.get(vault)
    if (cached?.sum === sum) return cached.state
    const row = this.database.get<{ seq: number; state: Uint8Array; sum: number }>(
      'SELECT * FROM vaults WHERE id = ?',
      vault,
    )
    if (!row) return undefined
    if (row.sum !== rowSum(vault, row.seq, row.state)) return void this.foundRot(vault)
    const state = decodeRecord(vaultStateSchema, row.state, "a vault's stored state")
    if (this.#states.size >= maxCachedStates) this.#states.clear()
    this.#states.set(vault, { state, sum: row.sum })
    return state
  }

  #segmentIn(vault: VaultId, { id, status, state, sum }: SegmentRow): SegmentState {
    if (sum !== rowSum(vault, id, status, state)) throw this.foundRot(vault)
    return decodeRecord(segmentStateSchema, state, "a segment's stored state")
  }

  segment(vault: VaultId, id: SegmentId): SegmentState | undefined {
    const row = this.database.get<SegmentRow>('SELECT * FROM segments WHERE vault = ? AND id = ?', vault, id)
    return row && this.#segmentIn(vault, row)
  }

  placement(vault: VaultId, id: SegmentId): Placement | undefined {
    const segment = this.segment(vault, id)
    return segment?.status === 'gone' ? undefined : segment
  }

  /** Every segment that the log has named, by ID. Entries may be appended while this runs. */
  *segments(vault: VaultId): Generator<SegmentState> {
    const sql = 'SELECT * FROM segments WHERE vault = ? AND id > ? ORDER BY id LIMIT ?'
    for (let after = ''; ; ) {
      const rows = this.database.all<SegmentRow>(sql, vault, after, segmentPageRows)
      for (const row of rows) yield this.#segmentIn(vault, row)
      if (rows.length < segmentPageRows) return
      after = present(rows.at(-1)).id
    }
  }

  *placements(vault: VaultId): Generator<Placement> {
    for (const segment of this.segments(vault)) if (segment.status !== 'gone') yield segment
  }

  hashAt(vault: VaultId, seq: number): Uint8Array | undefined {
    const sql = 'SELECT hash, sum FROM entries WHERE vault = ? AND seq = ?'
    const row = this.database.get<{ hash: Uint8Array; sum: number }>(sql, vault, seq)
    if (row && row.sum !== rowSum(vault, seq, row.hash)) throw this.foundRot(vault)
    return row?.hash
  }

  /** Whether the log here has this entry. A ledger that started from a checkpoint has none from before it. */
  has(vault: VaultId, { seq, hash }: { seq: number; hash: Uint8Array }): boolean {
    const own = this.hashAt(vault, seq)
    return own !== undefined && equalBytes(own, hash)
  }

  /** Where the log here ends, as far as can be told once its state has rotted. */
  lastSoundEntry(vault: VaultId): { seq: number; hash: Uint8Array } | undefined {
    const sql = 'SELECT seq, hash FROM entries WHERE vault = ? AND sum = row_sum(vault, seq, hash) ORDER BY seq DESC'
    return this.database.get(sql, vault)
  }

  /** Whether the log here ends where `state` does. */
  isAt({ id, head }: VaultState): boolean {
    const own = this.state(id)?.head
    return own !== undefined && equalBytes(own.hash, head.hash)
  }

  entryAt(vault: VaultId, seq: number): Decided | undefined {
    const sql = 'SELECT * FROM entries WHERE vault = ? AND seq = ?'
    const row = this.database.get<EntryRow>(sql, vault, seq)
    if (row && (row.sum !== rowSum(vault, seq, row.hash) || row.decided_sum !== rowSum(row.decided)))
      throw this.foundRot(vault)
    return row?.decided ? decodeRecord(decidedSchema, row.decided, 'a stored entry') : undefined
  }

  /** Every ruling that is kept for a vault, the newest first. */
  *rulings(vault: VaultId): Generator<Ruling> {
    const sql = 'SELECT serial, signed, sum FROM rulings WHERE vault = ? ORDER BY serial DESC'
    for (const row of this.database.all<{ serial: number; signed: Uint8Array; sum: number }>(sql, vault)) {
      if (row.sum === rowSum(vault, row.serial, row.signed)) {
        const signed = decodeRecord(signedSchema, row.signed, 'a stored ruling')
        yield { ...rulingRecord.peek(signed), signed }
      } else {
        // It comes again with the next answer from a key server.
        this.database.run('DELETE FROM rulings WHERE vault = ? AND signed = ?', vault, row.signed)
      }
    }
  }

  /** The newest ruling for the branch that this ledger is on. */
  ruling(vault: VaultId): Ruling | undefined {
    const isBeforeCheckpoint = (seq: number) => !this.hashAt(vault, seq) && seq < (this.state(vault)?.head.seq ?? 0)
    return this.rulings(vault).find((ruling) => isBeforeCheckpoint(ruling.seq) || this.has(vault, ruling))
  }

  /** It counts from when the log here has the entry that it names. */
  keepRuling({ vault, serial, signed }: Ruling): void {
    const bytes = encodeRecord(signed)
    this.database.run(
      'INSERT OR REPLACE INTO rulings VALUES (?, ?, ?, ?)',
      vault,
      serial,
      bytes,
      rowSum(vault, serial, bytes),
    )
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
      return this.database.transaction(() => entries.filter((decided) => this.#appendOne(vault, decided)).length)
    } catch (error) {
      // Outside the transaction, which would take back what the scrub mends.
      if (this.#doubtsRows) this.scrub()
      this.#doubtsRows = false
      throw error
    }
  }

  #appendOne(vault: VaultId, { entry, decision }: Decided): boolean {
    const before = this.state(vault)
    const { seq } = entryRecord.peek(entry.signed)
    if (before && seq <= before.head.seq) return false
    if (!before && this.database.get('SELECT 1 FROM entries WHERE vault = ?', vault)) throw this.foundRot(vault)
    const hash = entryHash(entry)
    const vouched = before
      ? decision && isDecision(decision, before.committee.servers, { vault, seq }, hash)
      : vaultIdOf(entry) === vault
    if (!vouched) throw new DamagedError(`entry ${seq} was not decided by the vault's key servers`)
    const outcome = before ? this.#checkDecided(before, entry) : applyFirstEntry(entry)
    this.#save(outcome.state, outcome.changed.values(), { entry, decision })
    this.#options.onEntry?.(outcome, entry, before)
    return true
  }

  /** A decided entry that follows ours breaks no rule, unless a row that it needs has gone missing here. */
  #checkDecided(state: VaultState, entry: Entry): Outcome {
    try {
      return this.check(state, entry)
    } catch (error) {
      if (kindOf(error) === 'invalid' && equalBytes(entryRecord.peek(entry.signed).previous, state.head.hash))
        this.#doubtsRows = true
      throw error
    }
  }

  #save(state: VaultState, segments: Iterable<SegmentState>, last: Decided): void {
    const { id, head } = state
    const { database } = this
    const summed = (...values: SQLInputValue[]) => [...values, rowSum(...values)]
    const row = summed(id, head.seq, encodeRecord(state))
    database.run('INSERT OR REPLACE INTO vaults VALUES (?, ?, ?, ?)', ...row)
    for (const segment of segments) {
      const values = summed(id, segment.id, segment.status, encodeRecord(segment))
      database.run('INSERT OR REPLACE INTO segments VALUES (?, ?, ?, ?, ?)', ...values)
    }
    if (!this.#options.keepsHistory) {
      const sql = 'UPDATE entries SET decided = NULL, decided_sum = ? WHERE vault = ? AND seq = ?'
      database.run(sql, rowSum(null), id, head.seq - 1)
    }
    const decided = encodeRecord(last)
    const sums = [rowSum(id, head.seq, head.hash), rowSum(decided)]
    database.run('INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?)', id, head.seq, head.hash, decided, ...sums)
    this.#states.set(id, { state, sum: Number(row.at(-1)) })
  }

  /** Starts a log from a verified checkpoint, unless it has been started in the meantime. */
  adopt(state: VaultState, segments: Iterable<SegmentState>, last: Decided): boolean {
    if (!equalBytes(entryHash(last.entry), state.head.hash))
      throw new DamagedError('the checkpoint is of another entry')
    return this.database.transaction(() => {
      if ((this.state(state.id)?.head.seq ?? 0) > 0) return false
      this.#save(state, segments, last)
      return true
    })
  }

  /** Puts what a `scratch` ledger has of a vault in the place of all that this one has, in one step. */
  replace(vault: VaultId, from: Ledger, isOverruled = false): void {
    const swap = () => {
      for (const { name, vaultColumn } of logTables) {
        this.database.run(`DELETE FROM ${name} WHERE ${vaultColumn} = ?`, vault)
        from.database.copyTo(this.database, name, `${vaultColumn} = ?`, vault)
      }
      const ruling = from.ruling(vault)
      if (ruling) this.keepRuling(ruling)
    }
    const { onReplace = () => swap() } = this.#options
    this.database.transaction(() => {
      const head = this.state(vault)?.head
      const isSetAside = isOverruled && head !== undefined && !from.has(vault, head)
      onReplace({ vault, from, swap, isSetAside, isOverruled })
    })
    this.#rotten.delete(vault)
  }

  forget(vault: VaultId): void {
    this.database.transaction(() => {
      for (const { name, vaultColumn } of [...logTables, rulingTable])
        this.database.run(`DELETE FROM ${name} WHERE ${vaultColumn} = ?`, vault)
    })
    this.#rotten.delete(vault)
  }
}

/** Scrubs a peer's ledger at once, and then each day until `signal` aborts. */
export function scrubDaily(
  ledger: Ledger,
  clock: Clock,
  signal: AbortSignal,
  onError: (error: unknown) => void,
): Promise<void> {
  try {
    ledger.scrub()
  } catch (error) {
    onError(error)
  }
  return repeat(
    clock,
    () => scrubEveryMs,
    signal,
    async () => ledger.scrub(),
    onError,
  )
}
