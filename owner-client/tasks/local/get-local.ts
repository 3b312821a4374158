import { closeSync, openSync, statSync, utimesSync } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { totalLength } from '../../../crypto/bytes.ts'
import { ConflictError, InvalidError, kindOf, messageOf, StrewError, systemCodeOf } from '../../../crypto/errors.ts'
import { contentIn, findVersion, type ReadOptions } from '../../files/reads.ts'
import { fileAt, isFolder, maxFilesPerEntry, notFound } from '../../files/trees.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { FileVersion } from '../../parts/catalog/catalog.ts'
import { everythingUnder } from '../../parts/catalog/listing.ts'
import { type Content, sizeOf } from '../../parts/content.ts'
import { baseName, folderPrefix } from '../../parts/paths.ts'
import { Feed, freeing } from '../../parts/segments/feed.ts'
import { Destination, NameTakenError, nameTaken, PartialFile, placeLink, timeOf, writeAll } from './destination.ts'
import { announceTotal, LocalFileError, type LocalOptions, type Problem, reasonOf } from './problems.ts'

type Parts = Pick<OpenVault, 'catalog' | 'naming' | 'downloader' | 'replica'>

export interface GetOptions extends LocalOptions, ReadOptions {
  /** With false, a local file or link is never replaced: one alone is a ConflictError, and in a folder a problem. */
  replace?: boolean | undefined
}

export interface GetReport {
  files: number
  bytes: number
  /** What could not be written. All the rest was. `damaged` marks a file whose pieces are beyond repair. */
  problems: (Problem & { damaged?: boolean })[]
}

const isOutOfRoom = (error: unknown) => ['ENOSPC', 'EDQUOT'].includes(systemCodeOf(error) ?? '')
const isLocal = (error: unknown) => error instanceof LocalFileError || systemCodeOf(error) !== undefined

async function writeFile(
  path: string,
  { file, size }: FileVersion,
  batches: AsyncIterable<Uint8Array[]>,
  options: GetOptions,
) {
  // Bytes that were left in the stream would go into the files that follow.
  if (file.kind === 'link' && size > 0) throw new LocalFileError('it is a link, and yet holds data')
  if (file.kind === 'link') return placeLink(path, file, options.replace)
  using partial = new PartialFile(path, file.executable ?? false, options.replace)
  for await (const slices of batches) {
    await partial.write(slices)
    options.onProgress?.(totalLength(slices))
  }
  options.signal?.throwIfAborted()
  partial.finish(file.modifiedMs)
}

/** Writes files from one stream of their extents. Returns how many it dealt with before one broke the stream. */
async function getRun(
  vault: Parts,
  run: readonly FileVersion[],
  place: (file: FileVersion) => string,
  report: GetReport,
  options: GetOptions,
) {
  const extents = run.values().flatMap(({ file }) => file.content)
  await using feed = new Feed(freeing(vault.downloader.read(extents, options.signal)))
  for (const [index, version] of run.entries()) {
    try {
      await writeFile(place(version), version, feed.take(version.size), options)
      report.files++
      options.onFile?.()
      report.bytes += version.size
    } catch (error) {
      const damaged = kindOf(error) === 'damaged'
      if (options.signal?.aborted || isOutOfRoom(error) || !(damaged || isLocal(error))) throw error
      // One stream reads several files together, so only a file that fails alone is known to be the damaged one.
      if (damaged && run.length > 1) return { done: index, suspect: true }
      report.problems.push({
        path: version.path,
        reason: damaged ? messageOf(error) : reasonOf(error),
        ...(damaged && { damaged }),
      })
      options.onFile?.()
      if (version.size > 0) return { done: index + 1, suspect: false }
    }
  }
  return { done: run.length, suspect: false }
}

async function getFolder(vault: Parts, prefix: string, root: string, options: GetOptions): Promise<GetReport> {
  const report: GetReport = { files: 0, bytes: 0, problems: [] }
  announceTotal(options, () =>
    everythingUnder(vault.catalog, prefix)
      .filter(({ path }) => !path.endsWith('/'))
      .map(({ size }) => size),
  )
  const destination = new Destination(root)
  const place = ({ path }: FileVersion) => destination.prepare(path.slice(prefix.length))
  /** Finding a taken name here costs no download, and does not break the stream that the files around it share. */
  const isKept = (version: FileVersion) => {
    if (options.replace !== false || !destination.has(version.path.slice(prefix.length))) return false
    report.problems.push({ path: version.path, reason: nameTaken })
    options.onFile?.()
    return true
  }
  const folderTimes: [string, number][] = []
  const { fork } = vault.replica
  if (fork && everythingUnder(vault.catalog, prefix).some(({ version }) => version > fork.sharedSeq)) {
    const reason = 'it was written as this device last saw it, with versions that another branch of the log lacks'
    report.problems.push({ path: prefix || '/', reason, damaged: true })
  }
  const everything = everythingUnder(vault.catalog, prefix)
  for (let more = true; more; ) {
    let run: FileVersion[] = []
    while (more && run.length < maxFilesPerEntry) {
      const { value: version, done } = everything.next()
      if (done) more = false
      else if (!version.path.endsWith('/')) {
        if (!isKept(version)) run.push(version)
      } else {
        try {
          if (version.size > 0) throw new LocalFileError('it holds data, and its name ends in "/"')
          const folder = place(version)
          if (version.file.modifiedMs !== undefined && (options.replace !== false || destination.hasMade(folder)))
            folderTimes.push([folder, version.file.modifiedMs])
        } catch (error) {
          if (isOutOfRoom(error)) throw error
          report.problems.push({ path: version.path, reason: reasonOf(error) })
        }
      }
    }
    while (run.length > 0) {
      const { done, suspect } = await getRun(vault, run, place, report, options)
      if (suspect) await getRun(vault, run.slice(done, done + 1), place, report, options)
      run = run.slice(done + Number(suspect))
    }
  }
  // Last, since each file that lands in a folder changes the folder's time.
  for (const [folder, modifiedMs] of folderTimes) {
    try {
      utimesSync(folder, new Date(), timeOf(modifiedMs))
    } catch (error) {
      if (systemCodeOf(error) !== 'EPERM') throw error
    }
  }
  return report
}

async function getFile(
  vault: Parts,
  version: FileVersion,
  content: Content,
  to: string,
  options: GetOptions,
): Promise<GetReport> {
  const bytes = sizeOf(content)
  options.onTotal?.(bytes, 1)
  const batches = freeing(vault.downloader.read(content, options.signal))
  const found = statSync(to, { throwIfNoEntry: false })
  if (found?.isDirectory() || to.endsWith('/')) {
    await writeFile(new Destination(to).prepare(baseName(version.path)), version, batches, options)
  } else if (found && !found.isFile()) {
    // A device or a pipe is written to, never replaced.
    const descriptor = openSync(to, 'w')
    try {
      for await (const slices of batches) await writeAll(descriptor, slices)
    } finally {
      closeSync(descriptor)
    }
  } else {
    await mkdir(dirname(to), { recursive: true })
    // A link here may be one that an earlier `get` took from the vault, so it is replaced and not followed.
    await writeFile(to, version, batches, options)
  }
  options.onFile?.()
  return { files: 1, bytes, problems: [] }
}

/** Writes a file to `to`, or into it if it is a folder, or a folder's contents into `to`. */
export async function getLocal(vault: Parts, path: string, to: string, options: GetOptions = {}): Promise<GetReport> {
  await vault.replica.syncToRead()
  try {
    if (options.version !== undefined || fileAt(vault.catalog, path)) {
      const version = findVersion(vault, path, options.version)
      if (version.file.kind === 'folder') throw new InvalidError('a version belongs to one file, and this is a folder')
      return await getFile(vault, version, contentIn(version, options.range), to, options)
    }
    if (path !== '' && !isFolder(vault.catalog, path)) throw vault.replica.fork ?? notFound(vault.naming, path)
    if (options.range) throw new InvalidError('a range belongs to one file, and this is a folder')
    return await getFolder(vault, folderPrefix(path), to, options)
  } catch (error) {
    if (kindOf(error) === 'damaged' && error instanceof Error)
      error.message = `cannot read ${JSON.stringify(path)}: ${error.message}`
    if (error instanceof NameTakenError) throw new ConflictError(`${error.path} exists already, and was left as it is`)
    throw isLocal(error) && !options.signal?.aborted
      ? new StrewError(`cannot write to ${to}: ${reasonOf(error)}`, { cause: error })
      : error
  }
}
