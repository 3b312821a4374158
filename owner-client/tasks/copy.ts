import { totalLength } from '../../crypto/bytes.ts'
import { InvalidError } from '../../crypto/errors.ts'
import { findVersion } from '../files/reads.ts'
import { fileAt, inBatches, isFolder, notFound } from '../files/trees.ts'
import type { TransferOptions } from '../files/writes.ts'
import type { OpenVault } from '../open-vault.ts'
import type { FileVersion } from '../parts/catalog/catalog.ts'
import type { FileChange, StoredFile } from '../parts/catalog/changes.ts'
import { everythingUnder } from '../parts/catalog/listing.ts'
import { baseName, checkPath, folderPrefix } from '../parts/paths.ts'
import { Feed } from '../parts/segments/feed.ts'
import { changeEach } from './folders.ts'

type Parts = Pick<OpenVault, 'catalog' | 'naming' | 'rights' | 'downloader' | 'replica' | 'committer' | 'startUpload'>

export interface Copying extends TransferOptions {
  from: Parts
  into: Parts
  move: boolean
}

/** A copy is a write of its own, and must not pass for the version that a mend brought over. */
const asOwn = ({ origin: _, ...file }: StoredFile): StoredFile => file

/** The files that a copy takes, and the path that each gets. A file goes into `to` if that is a folder. */
function chart({ from, into }: Copying, source: string, to: string) {
  const file = fileAt(from.catalog, source)
  if (file) {
    const intoFolder = to === folderPrefix(to) || (!fileAt(into.catalog, to) && isFolder(into.catalog, to))
    const path = checkPath(intoFolder ? folderPrefix(to) + baseName(source) : to)
    if (from === into && path === source)
      throw new InvalidError(`${JSON.stringify(source)} is both the source and the destination`)
    return { files: [file], renamed: () => path }
  }
  if (!isFolder(from.catalog, source)) throw notFound(from.naming, source)
  const [before, after] = [folderPrefix(source), folderPrefix(to)]
  if (from === into && after.startsWith(before))
    throw new InvalidError(`the folder ${JSON.stringify(source || '/')} cannot go into itself`)
  const renamed = (path: string) => after + path.slice(before.length)
  for (const { path } of everythingUnder(from.catalog, before)) {
    if (renamed(path) !== '') checkPath(renamed(path))
    if (from === into && renamed(path).startsWith(before)) {
      throw new InvalidError(
        `${JSON.stringify(path)} would land in the folder that it comes from. Use another name first.`,
      )
    }
  }
  return { files: everythingUnder(from.catalog, before), renamed }
}

/** Each batch is stored in the other vault before it leaves this one, and a file that has changed since stays. */
async function copyAcross(
  { from, into, move, signal, onProgress }: Copying,
  files: Iterable<FileVersion>,
  renamed: (path: string) => string,
) {
  let count = 0
  using upload = into.startUpload(signal)
  for (const batch of inBatches(files)) {
    await using feed = new Feed(
      from.downloader.read(
        batch.flatMap(({ file }) => file.content),
        signal,
      ),
    )
    async function* bytesOf({ size }: FileVersion) {
      for await (const slices of feed.take(size)) {
        yield* slices
        onProgress?.(totalLength(slices))
      }
    }
    const changes: FileChange[] = []
    for (const version of batch) {
      const file = { ...asOwn(version.file), content: await upload.add(bytesOf(version)) }
      if (renamed(version.path) !== '') changes.push({ path: renamed(version.path), file })
    }
    await upload.finish()
    await into.committer.commit(upload.shipment, () => changes, signal)
    if (move) {
      await from.committer.commit(undefined, (current) =>
        batch.filter(({ path, version }) => current(path)?.version === version).map(({ path }) => ({ path })),
      )
    }
    count += batch.filter(({ file }) => file.kind !== 'folder').length
  }
  return count
}

/** Copies or moves a file, or a folder's contents. Within a vault only extents are copied. */
export async function copyTree(copying: Copying, source: string, to: string): Promise<number> {
  const { from, into, move } = copying
  await Promise.all([from.replica.sync(), into.replica.sync()])
  for (const vault of move ? [from, into] : [into]) vault.rights.require('write', 'owner', 'writer')
  const { files, renamed } = chart(copying, source, to)
  if (from !== into) return copyAcross(copying, files, renamed)
  return changeEach(from, files, ({ path, file }) =>
    [...(move ? [{ path }] : []), { path: renamed(path), file: asOwn(file) }].filter((change) => change.path !== ''),
  )
}

/** Makes an old version the newest, with its kind, time and metadata. */
export async function restoreVersion(vault: Parts, path: string, version: number): Promise<void> {
  await vault.replica.sync()
  await vault.committer.commit(undefined, (current) =>
    current(path)?.version === version ? [] : [{ path, file: asOwn(findVersion(vault, path, version).file) }],
  )
}
