import { asBuffer, utf8 } from '../../../crypto/bytes.ts'
import { present } from '../../../crypto/errors.ts'
import type { SegmentId, UserId, VaultId } from '../../../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import type { Database } from '../../../platform/database.ts'
import { type Extent, sizeOf } from '../content.ts'
import { fileSchema, type Profile, profileSchema, type StoredFile } from './changes.ts'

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
  path: Uint8Array
  version: number
  stored_ms: number
  ended_ms: number | null
  author: UserId
  file: Uint8Array | null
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

/** One vault's names, versions and chunks in the client's index. */
export class Catalog {
  readonly database: Database
  readonly vault: VaultId
  /** Stands for the vault in the index's large tables. */
  readonly number: number

  constructor(database: Database, vault: VaultId) {
    this.database = database
    this.vault = vault
    const find = () => database.get<{ number: number }>('SELECT number FROM catalogs WHERE vault = ?', vault)
    if (!find()) database.run('INSERT OR IGNORE INTO catalogs (vault) VALUES (?)', vault)
    this.number = present(find()).number
  }

  #own(): { profile: Uint8Array | null; files: number } {
    return present(this.database.get('SELECT profile, files FROM catalogs WHERE number = ?', this.number))
  }

  get profile(): Profile {
    const { profile } = this.#own()
    return profile ? decodeRecord(profileSchema, profile, "a vault's profile in the index") : {}
  }

  set profile(profile: Profile) {
    this.database.run('UPDATE catalogs SET profile = ? WHERE number = ?', encodeRecord(profile), this.number)
  }

  get contentKey(): Uint8Array {
    return present(this.profile.contentKey, "the vault's content key")
  }

  get fileCount(): number {
    return this.#own().files
  }

  #currentRow(path: string): VersionRow | undefined {
    const sql = 'SELECT * FROM versions INDEXED BY current_versions WHERE catalog = ? AND path = ? AND ended_ms IS NULL'
    return this.database.get<VersionRow>(sql, this.number, utf8(path))
  }

  current(path: string): FileVersion | undefined {
    const row = this.#currentRow(path)
    return row && withFile(versionOf(row))
  }

  version(path: string, version: number): Version | undefined {
    const sql = 'SELECT * FROM versions WHERE catalog = ? AND path = ? AND version = ?'
    const row = this.database.get<VersionRow>(sql, this.number, utf8(path), version)
    return row && versionOf(row)
  }

  /** How many current files have bytes in a segment. */
  currentUses(segment: SegmentId): number {
    const sql = 'SELECT count(*) AS n FROM uses WHERE catalog = ? AND segment = ? AND current'
    return present(this.database.get<{ n: number }>(sql, this.number, segment)).n
  }

  /** The versions, old ones too, that have bytes in a segment. */
  usersOf(segment: SegmentId): VersionRow[] {
    const sql =
      'SELECT versions.* FROM uses JOIN versions ON id = uses.version WHERE uses.catalog = ? AND segment = ? ORDER BY path, id'
    return this.database.all<VersionRow>(sql, this.number, segment)
  }

  /** The bytes that versions have in a segment, counted once for each version. 0 if none has any. */
  usedBytes(segment: SegmentId): number {
    const sql = 'SELECT total(bytes) AS n FROM uses WHERE catalog = ? AND segment = ?'
    return present(this.database.get<{ n: number }>(sql, this.number, segment)).n
  }

  /** Places that writers have said hold a chunk. */
  chunksWith(hash: Uint8Array): Chunk[] {
    const sql = 'SELECT * FROM chunks INDEXED BY chunks_by_hash WHERE catalog = ? AND hash = ? LIMIT 8'
    return this.database.all<Chunk>(sql, this.number, hash)
  }

  chunksIn(segment: SegmentId): Chunk[] {
    return this.database.all<Chunk>(
      'SELECT * FROM chunks WHERE catalog = ? AND segment = ? ORDER BY offset',
      this.number,
      segment,
    )
  }

  addChunk({ segment, offset, length, hash, author }: Chunk): void {
    this.database.run(
      'INSERT OR IGNORE INTO chunks VALUES (?, ?, ?, ?, ?, ?)',
      this.number,
      segment,
      offset,
      length,
      hash,
      author,
    )
  }

  forgetChunksIn(segment: SegmentId): void {
    this.database.run('DELETE FROM chunks WHERE catalog = ? AND segment = ?', this.number, segment)
  }

  /** Makes `next` the newest version of its path. */
  supersede(next: Omit<Version, 'endedMs'>): void {
    const before = this.#currentRow(next.path)
    if (before?.version === next.version || (!before && !next.file) || this.version(next.path, next.version)) return
    if (before) {
      this.database.run('UPDATE versions SET ended_ms = ? WHERE id = ?', next.storedMs, before.id)
      this.database.run('UPDATE uses SET current = 0 WHERE version = ?', before.id)
      this.#count(-1)
    }
    this.insert({ ...next, endedMs: next.file ? undefined : next.storedMs })
  }

  insert({ path, version, storedMs, endedMs, author, file }: Version): void {
    const sql = 'INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) RETURNING id'
    const values = [
      this.number,
      utf8(path),
      version,
      storedMs,
      endedMs ?? null,
      author,
      file ? encodeRecord(file) : null,
    ]
    const { id } = present(this.database.get<{ id: number }>(sql, ...values))
    if (file) this.#recordUses(id, file, endedMs === undefined)
    if (endedMs === undefined) this.#count(1)
  }

  /** Gives a version the same bytes in other places. */
  rewrite(row: VersionRow, file: StoredFile): void {
    this.database.run('UPDATE versions SET file = ? WHERE id = ?', encodeRecord(file), row.id)
    this.database.run('DELETE FROM uses WHERE version = ?', row.id)
    this.#recordUses(row.id, file, row.ended_ms === null)
  }

  countEndedBy(timeMs: number): number {
    const sql = 'SELECT count(*) AS n FROM versions WHERE catalog = ? AND ended_ms <= ?'
    return present(this.database.get<{ n: number }>(sql, this.number, timeMs)).n
  }

  forgetEndedBy(timeMs: number): void {
    const ended = 'FROM versions WHERE catalog = ? AND ended_ms <= ?'
    this.database.run(`DELETE FROM uses WHERE version IN (SELECT id ${ended})`, this.number, timeMs)
    this.database.run(`DELETE ${ended}`, this.number, timeMs)
  }

  clear(): void {
    this.database.transaction(() => {
      for (const table of ['uses', 'versions', 'chunks'])
        this.database.run(`DELETE FROM ${table} WHERE catalog = ?`, this.number)
      this.database.run('UPDATE catalogs SET profile = NULL, files = 0 WHERE number = ?', this.number)
    })
  }

  #count(change: number): void {
    this.database.run('UPDATE catalogs SET files = files + ? WHERE number = ?', change, this.number)
  }

  #recordUses(id: number, file: StoredFile, current: boolean): void {
    for (const [segment, extents] of Map.groupBy(file.content, (extent) => extent.segment)) {
      this.database.run(
        'INSERT INTO uses VALUES (?, ?, ?, ?, ?)',
        this.number,
        segment,
        id,
        sizeOf(extents),
        Number(current),
      )
    }
  }
}
