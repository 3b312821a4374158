import { ConflictError, InvalidError, present } from '../../crypto/errors.ts'
import { fileAt, inBatches, isFolder, notFound } from '../files/trees.ts'
import type { OpenVault } from '../open-vault.ts'
import type { FileVersion } from '../parts/catalog/catalog.ts'
import type { FileChange } from '../parts/catalog/changes.ts'
import { everythingUnder } from '../parts/catalog/listing.ts'
import { checkPath, folderPrefix } from '../parts/paths.ts'

type Parts = Pick<OpenVault, 'catalog' | 'naming' | 'rights' | 'replica' | 'committer'>

/** Changes each of some files as it is at the moment of the entry, and returns how many there were. */
export async function changeEach(
  vault: Parts,
  files: Iterable<FileVersion>,
  change: (file: FileVersion) => FileChange[],
) {
  let count = 0
  for (const batch of inBatches(files)) {
    let found: FileVersion[] = []
    await vault.committer.commit(undefined, (current) => {
      found = batch.flatMap(({ path }) => current(path) ?? [])
      return found.flatMap(change)
    })
    count += found.filter(({ file }) => file.kind !== 'folder').length
  }
  return count
}

export async function removeTree(vault: Parts, path: string, recursive: boolean): Promise<number> {
  await vault.replica.sync()
  vault.rights.require('write', 'owner', 'writer')
  const file = fileAt(vault.catalog, path)
  const prefix = folderPrefix(path)
  const [first, second] = everythingUnder(vault.catalog, prefix).take(2)
  if (!file && !first && path !== '') throw notFound(vault.naming, path)
  if (!file && !recursive && (second || first?.path !== prefix)) {
    throw new InvalidError(`${JSON.stringify(path || '/')} is a folder. Add -r to remove it with all that it holds.`)
  }
  const removed = file ? await changeEach(vault, [file], () => [{ path }]) : 0
  if (file && !recursive) return removed
  return removed + (await changeEach(vault, everythingUnder(vault.catalog, prefix), (found) => [{ path: found.path }]))
}

/** Records an empty folder. */
export async function makeFolder(vault: Parts, name: string): Promise<void> {
  const path = checkPath(folderPrefix(name))
  if (['', '.', '..'].includes(present(path.split('/').at(-2)))) throw new InvalidError('a folder needs another name')
  await vault.replica.sync()
  await vault.committer.commit(undefined, (current) => {
    if (current(path.slice(0, -1)) || isFolder(vault.catalog, path))
      throw new ConflictError('that name is taken in this folder')
    return [{ path, file: { kind: 'folder', content: [] } }]
  })
}
