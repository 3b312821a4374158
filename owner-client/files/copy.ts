import { totalLength } from '../../crypto/bytes.ts'
import { InvalidError } from '../../crypto/errors.ts'
import type { OpenVault } from '../open-vault.ts'
import type { FileVersion } from '../parts/catalog/catalog.ts'
import type { FileChange } from '../parts/catalog/changes.ts'
import { everythingUnder } from '../parts/catalog/listing.ts'
import { baseName, checkPath, folderPrefix } from '../parts/paths.ts'
import { Feed, readExtents } from '../parts/segments/downloader.ts'
import { commitPlan } from './commit.ts'
import { changeEach, fileAt, inBatches, isFolder, notFound } from './trees.ts'
import { Upload } from './upload.ts'
import type { TransferOptions } from './writes.ts'

export interface Copying extends TransferOptions {
  from: OpenVault
  into: OpenVault
  move: boolean
}

/** The files that a copy takes, and the path that each gets. A file goes into `to` if that is a folder. */
function chart({ from, into }: Copying, source: string, to: string) {
  const file = fileAt(from, source)
  if (file) {
    const intoFolder = to === folderPrefix(to) || (!fileAt(into, to) && isFolder(into, to))
    const path = checkPath(intoFolder ? folderPrefix(to) + baseName(source) : to)
    if (from === into && path === source)
      throw new InvalidError(`${JSON.stringify(source)} is both the source and the destination`)
    return { files: [file], renamed: () => path }
  }
  if (!isFolder(from, source)) throw notFound(from, source)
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
  using upload = new Upload(into, signal)
  for (const batch of inBatches(files)) {
    await using feed = new Feed(
      readExtents(
        from,
        batch.flatMap(({ file }) => file.content),
        signal,
      ),
    )
    async function* bytesOf({ size }: FileVersion) {
      for await (const chunks of feed.take(size)) {
        yield* chunks
        onProgress?.(totalLength(chunks))
      }
    }
    const changes: FileChange[] = []
    for (const version of batch) {
      const file = { ...version.file, content: await upload.add(bytesOf(version)) }
      if (renamed(version.path) !== '') changes.push({ path: renamed(version.path), file })
    }
    await upload.finish()
    await commitPlan(into, upload, () => changes, signal)
    if (move) {
      await commitPlan(from, undefined, (current) =>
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
  await Promise.all([from.sync(), into.sync()])
  for (const vault of move ? [from, into] : [into]) vault.require('write', 'owner', 'writer')
  const { files, renamed } = chart(copying, source, to)
  if (from !== into) return copyAcross(copying, files, renamed)
  return changeEach(from, files, ({ path, file }) =>
    [...(move ? [{ path }] : []), { path: renamed(path), file }].filter((change) => change.path !== ''),
  )
}
