import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { SummedTable } from '../../platform/summed-table.ts'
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

/** What a peer notes about its piece files. A row that has rotted counts as absent, and is made again from the log. */
export class PieceRows {
  readonly #database: Database
  readonly #table: SummedTable<PieceRow>

  constructor(database: Database) {
    this.#database = database
    this.#table = new SummedTable(database, 'pieces', [...integers, ...others])
  }

  get({ vault, segment, point }: PieceKey): PieceRow | undefined {
    return this.#table.where('vault = ? AND segment = ? AND point = ?', [vault, segment, point])[0]
  }

  ofVault(vault: VaultId): PieceRow[] {
    return this.#table.where('vault = ?', [vault])
  }

  ofSegment(vault: VaultId, segment: SegmentId): PieceRow[] {
    return this.#table.where('vault = ? AND segment = ?', [vault, segment])
  }

  withFate(vault: VaultId, fate: Exclude<Fate, 'logged'>): PieceRow[] {
    return this.#table.where("vault = ? AND fate != 'logged' AND fate = ?", [vault, fate])
  }

  damaged(vault: VaultId, limit: number): PieceRow[] {
    return this.#table.where("vault = ? AND damaged AND fate = 'logged'", [vault, limit], 'LIMIT ?')
  }

  /** Up to `limit` rows that follow `after`, in a fixed order. */
  page(after: PieceKey | undefined, limit: number): PieceRow[] {
    const from = [after?.vault ?? '', after?.segment ?? '', after?.point ?? 0]
    return this.#table.where(
      '(vault, segment, point) > (?, ?, ?)',
      [...from, limit],
      'ORDER BY vault, segment, point LIMIT ?',
    )
  }

  /** Each row's fate, by the name of its file. It is quick because it checks no sum, so it only says where to look. */
  fatesByFile(vault: VaultId): Map<string, Fate> {
    const sql = "SELECT segment || '.' || point AS file, fate FROM pieces WHERE vault = ?"
    return new Map(this.#database.all<{ file: string; fate: Fate }>(sql, vault).map(({ file, fate }) => [file, fate]))
  }

  totalsByPayer(): { payer: string; bytes: number; size: number }[] {
    const sql = `SELECT payer, sum(bytes) AS bytes, sum(size) AS size FROM pieces WHERE ${this.#table.isSound} GROUP BY payer`
    return this.#database.all(sql)
  }

  doomedBytes(): number {
    const sql = `SELECT total(bytes) AS bytes FROM pieces WHERE fate != 'logged' AND fate = 'doomed' AND ${this.#table.isSound}`
    return this.#database.get<{ bytes: number }>(sql)?.bytes ?? 0
  }

  vaults(): VaultId[] {
    const sql = 'SELECT id FROM vaults WHERE EXISTS (SELECT 1 FROM pieces WHERE vault = id)'
    return this.#database.all<{ id: VaultId }>(sql).map(({ id }) => id)
  }

  save(row: PieceRow): void {
    this.#table.put(row)
  }

  delete({ vault, segment, point }: PieceKey): void {
    this.#database.run('DELETE FROM pieces WHERE vault = ? AND segment = ? AND point = ?', vault, segment, point)
  }

  deleteRotten(vault: VaultId): void {
    this.#database.run(`DELETE FROM pieces WHERE vault = ? AND NOT ${this.#table.isSound}`, vault)
  }

  transaction<T>(work: () => T): T {
    return this.#database.transaction(work)
  }
}
