import { closeSync, openSync, statSync, utimesSync } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { totalLength } from '../../../crypto/bytes.ts'
import { InvalidError, kindOf, messageOf, StrewError, systemCodeOf } from '../../../crypto/errors.ts'
import { contentIn, findVersion, type ReadOptions } from '../../files/reads.ts'
import { fileAt, isFolder, maxFilesPerEntry, notFound } from '../../files/trees.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { FileVersion } from '../../parts/catalog/catalog.ts'
import { everythingUnder } from '../../parts/catalog/listing.ts'
import { type Content, sizeOf } from '../../parts/content.ts'
import { baseName, folderPrefix } from '../../parts/paths.ts'
import { Feed, freeing, readExtents } from '../../parts/segments/downloader.ts'
import { Destination, PartialFile, placeLink, timeOf, writeAll } from './destination.ts'
import { LocalFileError, type LocalOptions, type Problem, reasonOf } from './problems.ts'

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
  options: LocalOptions,
) {
  // Bytes that were left in the stream would go into the files that follow.
  if (file.kind === 'link' && size > 0) throw new LocalFileError('it is a link, and yet holds data')
  if (file.kind === 'link') return placeLink(path, file)
  using partial = new PartialFile(path, file.executable ?? false)
  for await (const chunks of batches) {
    await partial.write(chunks)
    options.onProgress?.(totalLength(chunks))
  }
  options.signal?.throwIfAborted()
  partial.finish(file.modifiedMs)
}

/** Writes files from one stream of their extents. Returns how many it dealt with before one broke the stream. */
async function getRun(
  vault: OpenVault,
  run: readonly FileVersion[],
  place: (file: FileVersion) => string,
  report: GetReport,
  options: LocalOptions,
) {
  const extents = run.values().flatMap(({ file }) => file.content)
  await using feed = new Feed(freeing(readExtents(vault, extents, options.signal)))
  for (const [index, version] of run.entries()) {
    try {
      await writeFile(place(version), version, feed.take(version.size), options)
      report.files++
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
      if (version.size > 0) return { done: index + 1, suspect: false }
    }
  }
  return { done: run.length, suspect: false }
}

async function getFolder(vault: OpenVault, prefix: string, root: string, options: LocalOptions): Promise<GetReport> {
  const report: GetReport = { files: 0, bytes: 0, problems: [] }
  options.onTotal?.(everythingUnder(vault.catalog, prefix).reduce((sum, { size }) => sum + size, 0))
  const destination = new Destination(root)
  const place = ({ path }: FileVersion) => destination.prepare(path.slice(prefix.length))
  const folderTimes: [string, number][] = []
  const everything = everythingUnder(vault.catalog, prefix)
  for (let more = true; more; ) {
    let run: FileVersion[] = []
    while (more && run.length < maxFilesPerEntry) {
      const { value: version, done } = everything.next()
      if (done) more = false
      else if (!version.path.endsWith('/')) run.push(version)
      else {
        try {
          if (version.size > 0) throw new LocalFileError('it holds data, and its name ends in "/"')
          const folder = place(version)
          if (version.file.modifiedMs !== undefined) folderTimes.push([folder, version.file.modifiedMs])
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
  vault: OpenVault,
  version: FileVersion,
  content: Content,
  to: string,
  options: LocalOptions,
): Promise<GetReport> {
  const bytes = sizeOf(content)
  options.onTotal?.(bytes)
  const batches = freeing(readExtents(vault, content, options.signal))
  const found = statSync(to, { throwIfNoEntry: false })
  if (found?.isDirectory() || to.endsWith('/')) {
    await writeFile(new Destination(to).prepare(baseName(version.path)), version, batches, options)
  } else if (found && !found.isFile()) {
    // A device or a pipe is written to, never replaced.
    const descriptor = openSync(to, 'w')
    try {
      for await (const chunks of batches) await writeAll(descriptor, chunks)
    } finally {
      closeSync(descriptor)
    }
  } else {
    await mkdir(dirname(to), { recursive: true })
    // A link here may be one that an earlier `get` took from the vault, so it is replaced and not followed.
    await writeFile(to, version, batches, options)
  }
  return { files: 1, bytes, problems: [] }
}

/** Writes a file to `to`, or into it if it is a folder, or a folder's contents into `to`. */
export async function getLocal(
  vault: OpenVault,
  path: string,
  to: string,
  options: LocalOptions & ReadOptions = {},
): Promise<GetReport> {
  await vault.sync()
  try {
    if (options.version !== undefined || fileAt(vault, path)) {
      const version = findVersion(vault, path, options.version)
      if (version.file.kind === 'folder') throw new InvalidError('a version belongs to one file, and this is a folder')
      return await getFile(vault, version, contentIn(version, options.range), to, options)
    }
    if (path !== '' && !isFolder(vault, path)) throw notFound(vault, path)
    if (options.range) throw new InvalidError('a range belongs to one file, and this is a folder')
    return await getFolder(vault, folderPrefix(path), to, options)
  } catch (error) {
    if (kindOf(error) === 'damaged' && error instanceof Error)
      error.message = `cannot read ${JSON.stringify(path)}: ${error.message}`
    throw isLocal(error) && !options.signal?.aborted
      ? new StrewError(`cannot write to ${to}: ${reasonOf(error)}`, { cause: error })
      : error
  }
}
