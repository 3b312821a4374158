import { isUtf8 } from 'node:buffer'
import {
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  type Stats,
} from 'node:fs'
import { open, stat } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { equalBytes } from '../../../crypto/bytes.ts'
import { minChunkBytes } from '../../../crypto/chunking.ts'
import { InvalidError, NotFoundError, systemCodeOf } from '../../../crypto/errors.ts'
import { encodeRecord } from '../../../crypto/record.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { maxFileBytes } from '../../../protocol/limits.ts'
import { StaleContentError } from '../../files/merger.ts'
import { maxExtentsPerEntry, maxFilesPerEntry } from '../../files/trees.ts'
import type { Upload } from '../../files/upload.ts'
import { meet } from '../../files/writes.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { FileChange, StoredFile } from '../../parts/catalog/changes.ts'
import { sizeOf } from '../../parts/content.ts'
import { checkPath, flawInPath, folderPrefix } from '../../parts/paths.ts'
import { announceTotal, LocalFileError, type LocalOptions, local, type Problem, reasonOf } from './problems.ts'

type Parts = Pick<OpenVault, 'catalog' | 'rights' | 'replica' | 'committer' | 'startUpload'>

const readBytes = 2 ** 20
/** Small files are read with blocking calls, which are several times cheaper. The network gets a turn this often. */
const filesPerTurn = 64

export interface PutReport {
  /** Where the file, or the folder's contents, went. */
  path: string
  /** Of a single file. */
  version: number | undefined
  files: number
  bytes: number
  /** What the vault did not hold already. */
  sentBytes: number
  /** What could not be stored. All the rest was. */
  problems: Problem[]
}

interface Found {
  source: string
  path: string
  stats: Stats
}

/** A folder's contents in the byte order of their paths in the vault, so that neighbours share segments. */
function* walk(folder: string, prefix: string, problems: Problem[]): Generator<Found> {
  const found: Found[] = []
  try {
    for (const raw of readdirSync(folder, { encoding: 'buffer' })) {
      const source = join(folder, raw.toString())
      try {
        if (!isUtf8(raw)) throw new LocalFileError(`its name is not UTF-8 (${raw.toString('hex')} in hex)`)
        const stats = lstatSync(source)
        const path = prefix + raw.toString() + (stats.isDirectory() ? '/' : '')
        const flaw = flawInPath(path)
        if (flaw) throw new LocalFileError(flaw)
        found.push({ source, path, stats })
      } catch (error) {
        problems.push({ path: source, reason: reasonOf(error) })
      }
    }
  } catch (error) {
    problems.push({ path: folder, reason: reasonOf(error) })
  }
  for (const item of found.sort((a, b) => Buffer.compare(Buffer.from(a.path), Buffer.from(b.path)))) {
    yield item
    if (item.stats.isDirectory()) yield* walk(item.source, item.path, problems)
  }
}

function checkUnchanged(before: Stats, after: Stats): void {
  if (before.isFile() && (before.size !== after.size || before.mtimeMs !== after.mtimeMs)) {
    throw new LocalFileError('it changed while it was being read')
  }
}

/** A file in a folder may be swapped for a link or a pipe after it was listed. Neither is followed or waited on. */
const inFolderFlags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

function readSmall({ source, stats }: Found): Uint8Array {
  const descriptor = openSync(source, inFolderFlags)
  try {
    const bytes = Buffer.allocUnsafe(stats.size + 1)
    const length = readSync(descriptor, bytes)
    checkUnchanged(stats, fstatSync(descriptor))
    if (length !== stats.size) throw new LocalFileError('it changed while it was being read')
    return bytes.subarray(0, length)
  } finally {
    closeSync(descriptor)
  }
}

/** Reads into two buffers in turn, one ahead. A slice is valid until the next is asked for. */
async function* readLarge({ source, stats }: Found, flags: number): AsyncGenerator<Uint8Array> {
  await using handle = await open(source, flags).catch(local)
  const buffers = [Buffer.allocUnsafeSlow(readBytes), Buffer.allocUnsafeSlow(readBytes)] as const
  const start = (turn: number) => handle.read(buffers[turn % 2 === 0 ? 0 : 1], 0, readBytes, null).catch(local)
  let reading = start(0)
  for (let turn = 1; ; turn++) {
    const { buffer, bytesRead } = await reading
    if (bytesRead === 0) break
    reading = start(turn)
    reading.catch(() => {})
    yield buffer.subarray(0, bytesRead)
  }
  checkUnchanged(stats, await handle.stat().catch(local))
}

async function describe(
  upload: Upload,
  found: Found,
  named: boolean,
  { onProgress }: LocalOptions,
): Promise<StoredFile> {
  const { source, stats } = found
  const modifiedMs = stats.mtimeMs
  const attempt = <T>(work: () => T): T => {
    try {
      return work()
    } catch (error) {
      return local(error)
    }
  }
  if (stats.isDirectory()) return { kind: 'folder', content: [], modifiedMs }
  if (stats.isSymbolicLink())
    return { kind: 'link', content: [], modifiedMs, target: attempt(() => readlinkSync(source, 'buffer')) }
  // A pipe that is named on its own, as in `put <(tar c …)`, is meant to be read.
  if (stats.isSocket() || (!stats.isFile() && !named)) {
    throw new LocalFileError(`it is a ${stats.isSocket() ? 'socket' : stats.isFIFO() ? 'pipe' : 'device'}`)
  }
  if (stats.size > maxFileBytes) throw new LocalFileError(`it is over the limit of ${formatSize(maxFileBytes)}`)
  const data =
    !named && stats.size <= minChunkBytes
      ? attempt(() => readSmall(found))
      : readLarge(found, named ? constants.O_RDONLY : inFolderFlags)
  const content = await upload.add(data, onProgress)
  return stats.isFile()
    ? { kind: 'file', content, modifiedMs, executable: (stats.mode & 0o100) !== 0 || undefined }
    : { kind: 'file', content }
}

async function putFile(
  vault: Parts,
  found: Found,
  options: LocalOptions & { ifVersion?: number | undefined },
): Promise<PutReport> {
  const { path } = found
  meet(checkPath(path), vault.catalog.current(path), options)
  options.onTotal?.(found.stats.isFile() ? found.stats.size : undefined, 1)
  using upload = vault.startUpload(options.signal)
  const file = await describe(upload, found, true, options).catch((error: unknown) => {
    throw error instanceof LocalFileError ? new InvalidError(`cannot store ${found.source}: ${error.message}`) : error
  })
  await upload.finish()
  const plan = (current: (path: string) => Parameters<typeof meet>[1]) => {
    meet(path, current(path), options)
    return [{ path, file }]
  }
  const version = await vault.committer.commit(upload.shipment, plan, options.signal)
  options.onFile?.()
  return { path, version, files: 1, bytes: sizeOf(file.content), sentBytes: upload.sentBytes, problems: [] }
}

async function putFolder(vault: Parts, root: Found, options: LocalOptions): Promise<PutReport> {
  const report: PutReport = { path: root.path, version: undefined, files: 0, bytes: 0, sentBytes: 0, problems: [] }
  announceTotal(options, () =>
    walk(root.source, root.path, [])
      .filter(({ stats }) => !stats.isDirectory())
      .map(({ stats }) => (stats.isFile() ? stats.size : 0)),
  )
  using upload = vault.startUpload(options.signal)
  let batch: Required<FileChange>[] = []
  let extents = 0
  const commit = async () => {
    await upload.finish()
    const isNew = (before: StoredFile | undefined, file: StoredFile | undefined) =>
      !before || !equalBytes(encodeRecord(before), encodeRecord(file))
    await vault.committer.commit(
      upload.shipment,
      (current) => batch.filter(({ path, file }) => isNew(current(path)?.file, file)),
      options.signal,
    )
    batch = []
    extents = 0
  }
  function* everything() {
    if (root.path !== '') yield root
    yield* walk(root.source, root.path, report.problems)
  }
  for (const found of everything()) {
    options.signal?.throwIfAborted()
    try {
      const file = await describe(upload, found, false, options)
      batch.push({ path: found.path, file })
      extents += file.content.length
      report.files += file.kind === 'folder' ? 0 : 1
      report.bytes += sizeOf(file.content)
    } catch (error) {
      if (!(error instanceof LocalFileError)) throw error
      report.problems.push({ path: found.source, reason: error.message })
    }
    if (!found.stats.isDirectory()) options.onFile?.()
    if (batch.length >= maxFilesPerEntry || extents >= maxExtentsPerEntry) await commit()
    if (batch.length % filesPerTurn === 0) await setImmediate()
  }
  await commit()
  return { ...report, sentBytes: upload.sentBytes }
}

/** Stores a local file at `path`, or in it if it ends in `/`, or a local folder's contents under it. */
export async function putLocal(
  vault: Parts,
  source: string,
  path: string,
  options: LocalOptions & { ifVersion?: number | undefined } = {},
): Promise<PutReport> {
  const once = async () => {
    const stats = await stat(source).catch((error: unknown) => {
      if (systemCodeOf(error) === 'ENOENT') throw new NotFoundError(`there is no file or folder ${source}`)
      throw new InvalidError(`cannot store ${source}: ${reasonOf(error)}`)
    })
    await vault.replica.sync()
    vault.rights.require('write', 'owner', 'writer')
    if (!stats.isDirectory()) {
      const stored = putFile(
        vault,
        { source, stats, path: path === folderPrefix(path) ? path + basename(source) : path },
        options,
      )
      return { stored, canRepeat: stats.isFile() }
    }
    if (options.ifVersion !== undefined) throw new InvalidError('a version belongs to one file, and this is a folder')
    if (path !== '') checkPath(folderPrefix(path))
    return { stored: putFolder(vault, { source, stats, path: folderPrefix(path) }, options), canRepeat: true }
  }
  const { stored, canRepeat } = await once()
  return stored.catch(async (error: unknown) => {
    // A prune took chunks that the write meant to share. What it sent itself is still there.
    if (error instanceof StaleContentError && canRepeat) return (await once()).stored
    throw error
  })
}
