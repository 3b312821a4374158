import { asBuffer } from '../../crypto/bytes.ts'
import type { UserId } from '../../crypto/ids.ts'
import type { FileVersion, Version } from '../parts/catalog/catalog.ts'
import type { StoredFile } from '../parts/catalog/changes.ts'
import { type Content, sizeOf } from '../parts/content.ts'

/** One version of a file, link or empty folder. */
export interface FileInfo {
  path: string
  kind: 'file' | 'folder' | 'link'
  size: number
  /** The number of the log entry that wrote it. It rises with each write, in steps of any size. */
  version: number
  /** The time that its writer gave, such as a local file's, and otherwise `storedMs`. */
  modifiedMs: number
  storedMs: number
  /** Whether it is what the path holds now. */
  current: boolean
  author: UserId
  executable: boolean
  /** Where a link points. */
  target: string | undefined
  metadata: Record<string, string>
  content: Content
}

/** The version that deleted a path. */
export interface Deletion {
  path: string
  kind: 'deletion'
  version: number
  storedMs: number
  author: UserId
}

export interface Attributes {
  modifiedMs?: number | undefined
  executable?: boolean | undefined
  /** Text that is kept with the version, up to 16 KiB in all. */
  metadata?: Record<string, string> | undefined
}

export function infoOf({ path, version, storedMs, endedMs, author, file }: Omit<FileVersion, 'size'>): FileInfo {
  return {
    path,
    kind: file.kind,
    size: sizeOf(file.content),
    version,
    modifiedMs: file.modifiedMs ?? storedMs,
    storedMs,
    current: endedMs === undefined,
    author,
    executable: file.executable ?? false,
    target: file.target && asBuffer(file.target).toString(),
    metadata: Object.fromEntries(file.metadata ?? []),
    content: file.content,
  }
}

export function describeVersion(version: Version): FileInfo | Deletion {
  const { path, storedMs, author, file } = version
  return file ? infoOf({ ...version, file }) : { path, kind: 'deletion', version: version.version, storedMs, author }
}

export function fileOf(content: Content, { modifiedMs, executable, metadata = {} }: Attributes): StoredFile {
  const pairs = Object.entries(metadata)
  return {
    kind: 'file',
    content,
    modifiedMs,
    executable: executable || undefined,
    metadata: pairs.length > 0 ? pairs : undefined,
  }
}
