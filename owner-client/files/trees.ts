import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { OpenVault } from '../open-vault.ts'
import type { FileVersion } from '../parts/catalog/catalog.ts'
import type { FileChange } from '../parts/catalog/changes.ts'
import { everythingUnder } from '../parts/catalog/listing.ts'
import { folderPrefix } from '../parts/paths.ts'
import { commitPlan } from './commit.ts'

/** A folder with more files, or more extents, changes in several entries. Each file's change is still whole. */
export const maxFilesPerEntry = 5000
export const maxExtentsPerEntry = 100_000

export const isFolder = ({ catalog }: OpenVault, path: string) =>
  !everythingUnder(catalog, folderPrefix(path)).next().done

export function notFound(vault: OpenVault, path: string): NotFoundError {
  return new NotFoundError(`there is no ${JSON.stringify(path)} in the vault "${vault.name}"`)
}

/** The file at a path. A path that ends in `/` or is empty stands for a folder. */
export function fileAt(vault: OpenVault, path: string): FileVersion | undefined {
  return path === folderPrefix(path) ? undefined : vault.catalog.current(path)
}

/** Files in groups that fit one entry. */
export function* inBatches(files: Iterable<FileVersion>): Generator<FileVersion[]> {
  let batch: FileVersion[] = []
  let extents = 0
  for (const version of files) {
    batch.push(version)
    extents += version.file.content.length
    if (batch.length < maxFilesPerEntry && extents < maxExtentsPerEntry) continue
    yield batch
    batch = []
    extents = 0
  }
  if (batch.length > 0) yield batch
}

/** Changes each of some files as it is at the moment of the entry, and returns how many there were. */
export async function changeEach(
  vault: OpenVault,
  files: Iterable<FileVersion>,
  change: (file: FileVersion) => FileChange[],
) {
  let count = 0
  for (const batch of inBatches(files)) {
    let found: FileVersion[] = []
    await commitPlan(vault, undefined, (current) => {
      found = batch.flatMap(({ path }) => current(path) ?? [])
      return found.flatMap(change)
    })
    count += found.filter(({ file }) => file.kind !== 'folder').length
  }
  return count
}

export async function removeTree(vault: OpenVault, path: string, recursive: boolean): Promise<number> {
  await vault.sync()
  vault.require('write', 'owner', 'writer')
  const file = fileAt(vault, path)
  const prefix = folderPrefix(path)
  const [first, second] = everythingUnder(vault.catalog, prefix).take(2)
  if (!file && !first && path !== '') throw notFound(vault, path)
  if (!file && !recursive && (second || first?.path !== prefix)) {
    throw new InvalidError(`${JSON.stringify(path || '/')} is a folder. Add -r to remove it with all that it holds.`)
  }
  const removed = file ? await changeEach(vault, [file], () => [{ path }]) : 0
  if (file && !recursive) return removed
  return removed + (await changeEach(vault, everythingUnder(vault.catalog, prefix), (found) => [{ path: found.path }]))
}
