import type { SQLInputValue } from 'node:sqlite'
import { asBuffer, utf8 } from '../../../crypto/bytes.ts'
import { present } from '../../../crypto/errors.ts'
import type { SegmentId, UserId, VaultId } from '../../../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import type { Database } from '../../../platform/database.ts'
import { RottenRowError, rowSum } from '../../../platform/row-sum.ts'
import { type Extent, segmentsOf, sizeOf } from '../content.ts'
import {
  fileSchema,
  type Profile,
  profileSchema,
  type Relocation,
  relocationSchema,
  type StoredFile,
} from './changes.ts'

/** One version of a path. Its number is that of the log entry which wrote it. */
export interface Version {
  path: string
  version: number
  storedMs: number
  /** When it stopped being the current one. A deletion has its own time here. */
  endedMs: number | undefined
  author: UserId
  /** Undefined for a deletion. */
  file: StoredFile | undefined
}

export interface FileVersion extends Version {
  file: StoredFile
  size: number
}

export interface VersionRow {
  id: number
  catalog: number
  path: Uint8Array
  version: number
  stored_ms: number
  ended_ms: number | null
  author: UserId
  file: Uint8Array | null
  sum: number
}

export function versionOf({ path, version, stored_ms, ended_ms, author, file }: VersionRow): Version {
  return {
    path: asBuffer(path).toString(),
    version,
    storedMs: stored_ms,
    endedMs: ended_ms ?? undefined,
    author,
    file: file ? decodeRecord(fileSchema, file, 'a file in the index') : undefined,
  }
}

export function withFile(version: Version | undefined): FileVersion | undefined {
  return version?.file && { ...version, file: version.file, size: sizeOf(version.file.content) }
}

export interface Chunk extends Extent {
  hash: Uint8Array
  author: UserId
}

/** The tables with a row for each of a catalog's things. */
export const catalogTables = ['uses', 'tallies', 'versions', 'chunks', 'moves']
export const versionColumns = 'catalog, path, version, stored_ms, ended_ms, author, file'

const sumOfVersion = (row: Omit<VersionRow, 'id' | 'sum'>) =>
  rowSum(row.catalog, row.path, row.version, row.stored_ms, row.ended_ms, row.author, row.file)

/** A read that began before a repack can follow it for this long. */
const movesStayMs = 30 * 86_400_000

const rotten = () => new RottenRowError("this device's index of the vault is damaged")

/** One vault's names, versions and chunks in the client's index. No row is used unless its sum is right. */
export class Catalog {
  readonly database: Database
  readonly vault: VaultId
  /** Stands for the vault in the index's large tables. */
  readonly number: number
  readonly #foundRot: () => RottenRowError

  constructor(database: Database, vault: VaultId, foundRot = rotten) {
    this.database = database
    this.vault = vault
    this.#foundRot = foundRot
    const find = () => database.get<{ number: number }>('SELECT number FROM catalogs WHERE vault = ?', vault)
    const add = `INSERT OR IGNORE INTO catalogs (number, vault, sum)
      SELECT next, ?1, row_sum(?1, next, NULL) FROM (SELECT coalesce(max(number), 0) + 1 AS next FROM catalogs)`
    if (!find()) database.run(add, vault)
    this.number = present(find()).number
  }

  /** Undefined where it has rotted. */
  #profile(): Profile | undefined {
    const row = this.database.get<{ profile: Uint8Array | null; sum: number }>(
      'SELECT * FROM catalogs WHERE number = ?',
      this.number,
    )
    if (!row || row.sum !== rowSum(this.vault, this.number, row.profile)) return void this.#foundRot()
    return row.profile ? decodeRecord(profileSchema, row.profile, "a vault's profile in the index") : {}
  }

  /** Empty until it has been read, and from when it is found rotten until it has been read again. */
  get profile(): Profile {
    return this.#profile() ?? {}
  }

  /** Changes the fields that are given. */
  updateProfile(changes: Profile): void {
    const before = this.#profile()
    if (!before) throw this.#foundRot()
    this.#saveProfile(encodeRecord({ ...before, ...changes }))
  }

  #saveProfile(profile: Uint8Array | null): void {
    const sql = `INSERT INTO catalogs (number, vault, profile, sum) VALUES (?, ?, ?, ?)
      ON CONFLICT (number) DO UPDATE SET vault = excluded.vault, profile = excluded.profile, sum = excluded.sum`
    this.database.run(sql, this.number, this.vault, profile, rowSum(this.vault, this.number, profile))
  }

  get contentKey(): Uint8Array {
    const { contentKey } = this.profile
    if (!contentKey) throw this.#foundRot()
    return contentKey
  }

  get fileCount(): number {
    return this.database.get<{ files: number }>('SELECT files FROM catalogs WHERE number = ?', this.number)?.files ?? 0
  }

  /** The rows of a query on `versions` that takes all its columns. */
  versionRows(sql: string, ...values: SQLInputValue[]): VersionRow[] {
    const rows = this.database.all<VersionRow>(sql, ...values)
    if (rows.some((row) => row.sum !== sumOfVersion(row))) throw this.#foundRot()
    return rows
  }

  #currentRow(path: string): VersionRow | undefined {
    const sql = 'SELECT * FROM versions INDEXED BY current_versions WHERE catalog = ? AND path = ? AND ended_ms IS NULL'
    return this.versionRows(sql, this.number, utf8(path))[0]
  }

  current(path: string): FileVersion | undefined {
    const row = this.#currentRow(path)
    return row && withFile(versionOf(row))
  }

  version(path: string, version: number): Version | undefined {
    const sql = 'SELECT * FROM versions WHERE catalog = ? AND path = ? AND version = ?'
    const [row] = this.versionRows(sql, this.number, utf8(path), version)
    return row && versionOf(row)
  }

  /** How many current files have bytes in a segment. It is counted twice over, since a rotten row would not be found. */
  currentUses(segment: SegmentId): number {
    const sql = 'SELECT count(*) AS n FROM uses WHERE catalog = ? AND segment = ? AND current'
    const { n } = present(this.database.get<{ n: number }>(sql, this.number, segment))
    const tally = this.database.get<{ current: number }>(
      'SELECT current FROM tallies WHERE catalog = ? AND segment = ?',
      this.number,
      segment,
    )
    if (n !== (tally?.current ?? 0)) throw this.#foundRot()
    return n
  }

  /** The versions, old ones too, that have bytes in a segment. */
  usersOf(segment: SegmentId): VersionRow[] {
    const sql =
      'SELECT versions.* FROM uses JOIN versions ON id = uses.version WHERE uses.catalog = ? AND segment = ? ORDER BY path, id'
    return this.versionRows(sql, this.number, segment)
  }

  /** The bytes that versions have in a segment, counted once for each version. 0 if none has any. */
  usedBytes(segment: SegmentId): number {
    const sql = 'SELECT total(bytes) AS n FROM uses WHERE catalog = ? AND segment = ?'
    return present(this.database.get<{ n: number }>(sql, this.number, segment)).n
  }

  /** `usedBytes` of each segment, without the versions that had ended by then. It checks no sum, so it is a hint. */
  bytesUsedAfter(timeMs: number): Map<SegmentId, number> {
    const sql = `SELECT segment, total(bytes) AS bytes FROM uses WHERE catalog = ?
      AND (current OR (SELECT ended_ms FROM versions WHERE id = uses.version) > ?) GROUP BY segment`
    const rows = this.database.all<{ segment: SegmentId; bytes: number }>(sql, this.number, timeMs)
    return new Map(rows.map(({ segment, bytes }) => [segment, bytes]))
  }

  #isSound({ segment, offset, length, hash, author, sum }: Chunk & { sum: number }): boolean {
    const isSound = sum === rowSum(this.number, segment, offset, length, hash, author)
    if (!isSound) this.#foundRot()
    return isSound
  }

  /** Places that writers have said hold a chunk. */
  chunksWith(hash: Uint8Array): Chunk[] {
    const sql = 'SELECT * FROM chunks INDEXED BY chunks_by_hash WHERE catalog = ? AND hash = ? LIMIT 8'
    return this.database.all<Chunk & { sum: number }>(sql, this.number, hash).filter((row) => this.#isSound(row))
  }

  chunksIn(segment: SegmentId): Chunk[] {
    const sql = 'SELECT * FROM chunks WHERE catalog = ? AND segment = ? ORDER BY offset'
    return this.database.all<Chunk & { sum: number }>(sql, this.number, segment).filter((row) => this.#isSound(row))
  }

  addChunk({ segment, offset, length, hash, author }: Chunk): void {
    const values = [this.number, segment, offset, length, hash, author]
    this.database.run('INSERT OR IGNORE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?)', ...values, rowSum(...values))
  }

  forgetChunksIn(segment: SegmentId): void {
    this.database.run('DELETE FROM chunks WHERE catalog = ? AND segment = ?', this.number, segment)
  }

  forgetReleasedChunks(): void {
    const gone = "SELECT id FROM segments WHERE vault = ? AND status = 'gone'"
    this.database.run(`DELETE FROM chunks WHERE catalog = ? AND segment IN (${gone})`, this.number, this.vault)
  }

  /** Remembers where bytes went, for readers who still have their old places. */
  noteMove(relocation: Relocation, timeMs: number): void {
    const values = [this.number, relocation.from, timeMs, encodeRecord(relocation)]
    this.database.run('INSERT INTO moves VALUES (?, ?, ?, ?, ?)', ...values, rowSum(...values))
  }

  movesOf(segment: SegmentId): Relocation[] {
    const sql = `SELECT relocation FROM moves WHERE catalog = ? AND segment = ?
      AND sum = row_sum(catalog, segment, moved_ms, relocation) ORDER BY rowid DESC`
    const rows = this.database.all<{ relocation: Uint8Array }>(sql, this.number, segment)
    return rows.map(({ relocation }) => decodeRecord(relocationSchema, relocation, 'a relocation in the index'))
  }

  /** Makes `next` the newest version of its path. */
  supersede(next: Omit<Version, 'endedMs'>): void {
    const before = this.#currentRow(next.path)
    if (before?.version === next.version || (!before && !next.file) || this.version(next.path, next.version)) return
    if (before) {
      this.#update({ ...before, ended_ms: next.storedMs })
      this.#untally(before)
      this.database.run('UPDATE uses SET current = 0 WHERE version = ?', before.id)
      this.#count(-1)
    }
    this.insert({ ...next, endedMs: next.file ? undefined : next.storedMs })
  }

  insert({ path, version, storedMs, endedMs, author, file }: Version): void {
    const values = [
      this.number,
      utf8(path),
      version,
      storedMs,
      endedMs ?? null,
      author,
      file ? encodeRecord(file) : null,
    ]
    const sql = 'INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING id'
    const { id } = present(this.database.get<{ id: number }>(sql, ...values, rowSum(...values)))
    if (file) this.#recordUses(id, file, endedMs === undefined)
    if (endedMs === undefined) this.#count(1)
  }

  #update(row: VersionRow): void {
    const sql = 'UPDATE versions SET ended_ms = ?, file = ?, sum = ? WHERE id = ?'
    this.database.run(sql, row.ended_ms, row.file, sumOfVersion(row), row.id)
  }

  /** Gives a version the same bytes in other places. */
  rewrite(row: VersionRow, file: StoredFile): void {
    this.#update({ ...row, file: encodeRecord(file) })
    if (row.ended_ms === null) this.#untally(row)
    this.database.run('DELETE FROM uses WHERE version = ?', row.id)
    this.#recordUses(row.id, file, row.ended_ms === null)
  }

  countEndedBy(timeMs: number): number {
    const sql = 'SELECT count(*) AS n FROM versions WHERE catalog = ? AND ended_ms <= ?'
    return present(this.database.get<{ n: number }>(sql, this.number, timeMs)).n
  }

  forgetEndedBy(timeMs: number): void {
    const ended = 'FROM versions WHERE catalog = ? AND ended_ms <= ?'
    // Deleting a rotten row would hide that it was.
    if (this.database.get(`SELECT 1 ${ended} AND sum != row_sum(${versionColumns})`, this.number, timeMs))
      throw this.#foundRot()
    this.database.run(`DELETE FROM uses WHERE version IN (SELECT id ${ended})`, this.number, timeMs)
    this.database.run(`DELETE ${ended}`, this.number, timeMs)
    this.database.run('DELETE FROM moves WHERE catalog = ? AND moved_ms < ?', this.number, timeMs - movesStayMs)
    this.database.run('DELETE FROM tallies WHERE catalog = ? AND current = 0', this.number)
  }

  clear(): void {
    this.database.transaction(() => {
      for (const table of catalogTables) this.database.run(`DELETE FROM ${table} WHERE catalog = ?`, this.number)
      this.#saveProfile(null)
      this.database.run('UPDATE catalogs SET files = 0 WHERE number = ?', this.number)
    })
  }

  #count(change: number): void {
    this.database.run('UPDATE catalogs SET files = files + ? WHERE number = ?', change, this.number)
  }

  #tally(segment: SegmentId, change: number): void {
    const sql = 'INSERT INTO tallies VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET current = current + excluded.current'
    this.database.run(sql, this.number, segment, change)
  }

  #untally(row: VersionRow): void {
    for (const segment of segmentsOf(versionOf(row).file?.content ?? [])) this.#tally(segment, -1)
  }

  #recordUses(id: number, file: StoredFile, current: boolean): void {
    for (const [segment, extents] of Map.groupBy(file.content, (extent) => extent.segment)) {
      const values = [this.number, segment, id, sizeOf(extents)]
      this.database.run(
        'INSERT OR REPLACE INTO uses VALUES (?, ?, ?, ?, ?, ?)',
        ...values,
        Number(current),
        rowSum(...values),
      )
      if (current) this.#tally(segment, 1)
    }
  }
}
