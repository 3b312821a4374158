import { NotFoundError } from '../../crypto/errors.ts'
import type { Catalog, FileVersion } from '../parts/catalog/catalog.ts'
import { everythingUnder } from '../parts/catalog/listing.ts'
import type { Naming } from '../parts/naming.ts'
import { folderPrefix } from '../parts/paths.ts'

/** A folder with more files, or more extents, changes in several entries. Each file's change is still whole. */
export const maxFilesPerEntry = 5000
export const maxExtentsPerEntry = 100_000

export const isFolder = (catalog: Catalog, path: string) => !everythingUnder(catalog, folderPrefix(path)).next().done

export function notFound(vault: Naming, path: string): NotFoundError {
  return new NotFoundError(`there is no ${JSON.stringify(path)} in the vault "${vault.name}"`)
}

/** The file at a path. A path that ends in `/` or is empty stands for a folder. */
export function fileAt(catalog: Catalog, path: string): FileVersion | undefined {
  return path === folderPrefix(path) ? undefined : catalog.current(path)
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
