import { asBuffer, utf8 } from '../../../crypto/bytes.ts'
import { present } from '../../../crypto/errors.ts'
import { type Catalog, type FileVersion, type Version, type VersionRow, versionOf, withFile } from './catalog.ts'

const pageRows = 128

export interface ListOptions {
  prefix?: string | undefined
  /** Paths that hold it after the prefix are rolled up into one common prefix each. */
  delimiter?: string | undefined
  /** Starts after this path or common prefix. */
  after?: string | undefined
}

/** `path` ends in the delimiter. */
export interface CommonPrefix {
  path: string
  isPrefix: true
}

const pastAll = (prefix: string) => Buffer.concat([utf8(prefix), Uint8Array.of(0xff)])
const justPast = (path: string) => Buffer.concat([utf8(path), Uint8Array.of(0)])
const later = (a: Uint8Array, b: Uint8Array) => (Buffer.compare(a, b) > 0 ? a : b)

export function commonPrefixOf(path: string, { prefix = '', delimiter }: ListOptions): string | undefined {
  const at = delimiter && path.startsWith(prefix) ? path.indexOf(delimiter, prefix.length) : -1
  return at < 0 ? undefined : path.slice(0, at + (delimiter?.length ?? 0))
}

/** Rows in the byte order of their paths. It leaps over each common prefix, so its cost follows what it yields. */
function* walk(catalog: Catalog, sql: string, options: ListOptions): Generator<VersionRow | CommonPrefix> {
  const { prefix = '', after } = options
  const within = after ? commonPrefixOf(after, options) : undefined
  let from = later(utf8(prefix), within ? pastAll(within) : after ? justPast(after) : utf8(''))
  for (;;) {
    const values = [catalog.number, from, pastAll(prefix), pageRows]
    const rows =
      sql === currentRows ? catalog.versionRows(sql, ...values) : catalog.database.all<VersionRow>(sql, ...values)
    for (const row of rows) {
      if (Buffer.compare(row.path, from) < 0) continue
      const path = asBuffer(row.path).toString()
      const common = commonPrefixOf(path, options)
      from = common ? pastAll(common) : justPast(path)
      yield common ? { path: common, isPrefix: true } : row
    }
    if (rows.length < pageRows) return
  }
}

const currentRows = `SELECT * FROM versions INDEXED BY current_versions
  WHERE catalog = ? AND path >= ? AND path < ? AND ended_ms IS NULL ORDER BY path LIMIT ?`

/** Every current file, link and folder under a prefix. */
export function* everythingUnder(catalog: Catalog, prefix: string): Generator<FileVersion> {
  for (const row of walk(catalog, currentRows, { prefix })) if ('id' in row) yield present(withFile(versionOf(row)))
}

/** The current files. A folder is listed only while it is empty: otherwise its files' paths show it. */
export function* listFiles(catalog: Catalog, options: ListOptions): Generator<FileVersion | CommonPrefix> {
  const isEmpty = (folder: string) =>
    !catalog.database.get(currentRows, catalog.number, justPast(folder), pastAll(folder), 1)
  for (const row of walk(catalog, currentRows, options)) {
    const listed = 'id' in row ? present(withFile(versionOf(row))) : row
    if ('isPrefix' in listed || listed.file.kind !== 'folder' || isEmpty(listed.path)) yield listed
  }
}

/** A path's versions and deletions, newest first, that are older than `before`. */
export function* historyOf(catalog: Catalog, path: string, before = Number.MAX_SAFE_INTEGER): Generator<Version> {
  const sql = 'SELECT * FROM versions WHERE catalog = ? AND path = ? AND version < ? ORDER BY version DESC LIMIT ?'
  for (let bound = before; ; ) {
    const rows = catalog.versionRows(sql, catalog.number, utf8(path), bound, pageRows)
    yield* rows.map(versionOf)
    if (rows.length < pageRows) return
    bound = present(rows.at(-1)).version
  }
}

const distinctPaths =
  'SELECT DISTINCT path, 0 AS id FROM versions WHERE catalog = ? AND path >= ? AND path < ? ORDER BY path LIMIT ?'

/** The history of every path, current or deleted, but not that of folders. */
export function* listVersions(catalog: Catalog, options: ListOptions): Generator<Version | CommonPrefix> {
  for (const row of walk(catalog, distinctPaths, options)) {
    if (!('id' in row)) yield row
    else {
      const history = [...historyOf(catalog, asBuffer(row.path).toString())]
      if (history.some(({ file }) => file && file.kind !== 'folder')) yield* history
    }
  }
}

/** The paths of current files and folders that follow `after`. It decodes nothing, so it suits a search. */
export function pathsAfter(catalog: Catalog, after: string, limit: number): string[] {
  const sql = `SELECT CAST(path AS TEXT) AS name FROM versions INDEXED BY current_versions
    WHERE catalog = ? AND path > CAST(? AS BLOB) AND ended_ms IS NULL ORDER BY path LIMIT ?`
  return catalog.database.all<{ name: string }>(sql, catalog.number, after, limit).map(({ name }) => name)
}

/** Every path that has a version, folders' too. */
export function* pathsWithHistory(catalog: Catalog): Generator<string> {
  for (const row of walk(catalog, distinctPaths, {})) if ('id' in row) yield asBuffer(row.path).toString()
}
