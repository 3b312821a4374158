import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { rowSum } from '../../platform/row-sum.ts'
import type { Segment } from '../../protocol/log/entry.ts'

/** `unlogged`: the log may yet name this peer for it. `doomed`: the log does not, and never will. */
export type Fate = 'unlogged' | 'logged' | 'doomed'

export interface PieceKey {
  vault: VaultId
  segment: SegmentId
  point: number
}

export interface PieceRow extends PieceKey, Omit<Segment, 'id'> {
  revision: number
  bytes: number
  payer: string
  stored_ms: number
  fate: Fate
  damaged: number
}

const integers = ['point', 'epoch', 'k', 'size', 'revision', 'bytes', 'stored_ms', 'damaged'] as const
const others = ['vault', 'segment', 'root', 'payer', 'fate'] as const
const columns = [...integers, ...others]

/** Integers go in as reals, since rot can make one too large to be read otherwise. */
const isSound = `sum = row_sum(${[...integers.map((column) => `${column} + 0.0`), ...others].join()})`

const upsert = `INSERT INTO pieces (${columns.join()}, sum) VALUES (${columns.map(() => '?').join()}, ?)
  ON CONFLICT DO UPDATE SET ${[...columns, 'sum'].map((column) => `${column} = excluded.${column}`).join()}`

/** What a peer notes about its piece files. A row that has rotted counts as absent, and is made again from the log. */
export class PieceRows {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  #select(condition: string, rest: string, ...values: (string | number)[]): PieceRow[] {
    const sql = `SELECT ${columns.join()} FROM pieces WHERE ${condition} AND ${isSound} ${rest}`
    return this.#database.all<PieceRow>(sql, ...values)
  }

  get({ vault, segment, point }: PieceKey): PieceRow | undefined {
    return this.#select('vault = ? AND segment = ? AND point = ?', '', vault, segment, point)[0]
  }

  ofVault(vault: VaultId): PieceRow[] {
    return this.#select('vault = ?', '', vault)
  }

  ofSegment(vault: VaultId, segment: SegmentId): PieceRow[] {
    return this.#select('vault = ? AND segment = ?', '', vault, segment)
  }

  withFate(vault: VaultId, fate: Exclude<Fate, 'logged'>): PieceRow[] {
    return this.#select("vault = ? AND fate != 'logged' AND fate = ?", '', vault, fate)
  }

  damaged(vault: VaultId, limit: number): PieceRow[] {
    return this.#select("vault = ? AND damaged AND fate = 'logged'", 'LIMIT ?', vault, limit)
  }

  /** Up to `limit` rows that follow `after`, in a fixed order. */
  page(after: PieceKey | undefined, limit: number): PieceRow[] {
    const from = [after?.vault ?? '', after?.segment ?? '', after?.point ?? 0]
    return this.#select('(vault, segment, point) > (?, ?, ?)', 'ORDER BY vault, segment, point LIMIT ?', ...from, limit)
  }

  /** Each row's fate, by the name of its file. It is quick because it checks no sum, so it only says where to look. */
  fatesByFile(vault: VaultId): Map<string, Fate> {
    const sql = "SELECT segment || '.' || point AS file, fate FROM pieces WHERE vault = ?"
    return new Map(this.#database.all<{ file: string; fate: Fate }>(sql, vault).map(({ file, fate }) => [file, fate]))
  }

  totalsByPayer(): { payer: string; bytes: number; size: number }[] {
    const sql = `SELECT payer, sum(bytes) AS bytes, sum(size) AS size FROM pieces WHERE ${isSound} GROUP BY payer`
    return this.#database.all(sql)
  }

  vaults(): VaultId[] {
    const sql = 'SELECT id FROM vaults WHERE EXISTS (SELECT 1 FROM pieces WHERE vault = id)'
    return this.#database.all<{ id: VaultId }>(sql).map(({ id }) => id)
  }

  save(row: PieceRow): void {
    const values = columns.map((column) => row[column])
    this.#database.run(upsert, ...values, rowSum(...values))
  }

  delete({ vault, segment, point }: PieceKey): void {
    this.#database.run('DELETE FROM pieces WHERE vault = ? AND segment = ? AND point = ?', vault, segment, point)
  }

  deleteRotten(vault: VaultId): void {
    this.#database.run(`DELETE FROM pieces WHERE vault = ? AND NOT ${isSound}`, vault)
  }

  transaction<T>(work: () => T): T {
    return this.#database.transaction(work)
  }
}
