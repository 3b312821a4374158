import { ConflictError, InvalidError, present } from '../../crypto/errors.ts'
import { commitPlan } from '../../owner-client/files/commit.ts'
import { type Deletion, describeVersion, type FileInfo, infoOf } from '../../owner-client/files/file-info.ts'
import { findVersion } from '../../owner-client/files/reads.ts'
import { isFolder } from '../../owner-client/files/trees.ts'
import { type CommonPrefix, historyOf } from '../../owner-client/parts/catalog/listing.ts'
import { checkPath, folderPrefix } from '../../owner-client/parts/paths.ts'
import type { Vault } from '../../owner-client/vault.ts'
import { type Clock, sleep } from '../../platform/clock.ts'
import type { Entry, Listing, ReplyOf } from './api.ts'

export const pageEntries = 200
const maxVersionsShown = 200
/** A search reads this many names for each request, and lets other requests run between slices. */
export const maxNamesSearched = 20_000
const namesPerSlice = 2000

function entryOf(listed: FileInfo | Deletion | CommonPrefix): Entry {
  if ('isPrefix' in listed || listed.kind === 'folder') return { kind: 'folder', path: listed.path }
  if (listed.kind === 'deletion') return listed
  const { kind, path, version, storedMs, author, size, modifiedMs, current, target } = listed
  return { kind, path, version, storedMs, author, size, modifiedMs, current, target }
}

/** One page of a folder, in the byte order of its names. With `deleted`, it has what was deleted from it too. */
export async function listFolder(vault: Vault, prefix: string, deleted: boolean, after?: string): Promise<Listing> {
  const options = { prefix, delimiter: '/', after }
  const entries: Entry[] = []
  let previous: string | undefined
  for await (const listed of deleted ? vault.listVersions(options) : vault.list(options)) {
    if (listed.path === previous) continue
    // What marks the folder itself is not among its contents, unless someone stored bytes under that name.
    const isMarker = listed.path === prefix && !('size' in listed && listed.size > 0)
    if (!isMarker && entries.length === pageEntries) return { entries, next: previous }
    if (!isMarker) entries.push(entryOf(listed))
    previous = listed.path
  }
  return { entries, next: undefined }
}

const fold = (text: string) => text.normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase()

const currentPaths = `SELECT CAST(path AS TEXT) AS name FROM versions INDEXED BY current_versions
  WHERE catalog = ? AND path > CAST(? AS BLOB) AND ended_ms IS NULL ORDER BY path LIMIT ?`

/** The current files whose paths hold every word of `text`, whatever their case and accents. */
export async function search(vault: Vault, clock: Clock, text: string, after = ''): Promise<Listing> {
  await vault.open.sync()
  const { catalog } = vault.open
  const words = fold(text).split(/\s+/)
  const entries: Entry[] = []
  let next = after
  for (let searched = 0; searched < maxNamesSearched; searched += namesPerSlice) {
    const rows = catalog.database.all<{ name: string }>(currentPaths, catalog.number, next, namesPerSlice)
    for (const { name } of rows) {
      const folded = fold(name)
      if (words.every((word) => folded.includes(word))) {
        if (entries.length === pageEntries) return { entries, next }
        const version = catalog.current(name)
        if (version) entries.push(entryOf(infoOf(version)))
      }
      next = name
    }
    if (rows.length < namesPerSlice) return { entries, next: undefined }
    await sleep(clock, 0)
  }
  return { entries, next }
}

export async function recentVersions(vault: Vault, path: string): Promise<ReplyOf<'versions'>> {
  await vault.open.sync()
  const found = historyOf(vault.open.catalog, path)
    .take(maxVersionsShown + 1)
    .toArray()
  const entries = found.slice(0, maxVersionsShown).map((version) => entryOf(describeVersion(version)))
  return { versions: entries.filter((entry) => entry.kind !== 'folder'), more: found.length > maxVersionsShown }
}

/** Makes an old version the newest, with its kind, time and metadata. No data moves, and no version is lost. */
export async function restore({ open }: Vault, path: string, version: number): Promise<void> {
  await open.sync()
  await commitPlan(open, undefined, (current) =>
    current(path)?.version === version ? [] : [{ path, file: findVersion(open, path, version).file }],
  )
}

export async function makeFolder({ open }: Vault, name: string): Promise<void> {
  const path = checkPath(folderPrefix(name))
  if (['', '.', '..'].includes(present(path.split('/').at(-2)))) throw new InvalidError('a folder needs another name')
  await open.sync()
  await commitPlan(open, undefined, (current) => {
    if (current(path.slice(0, -1)) || isFolder(open, path)) throw new ConflictError('that name is taken in this folder')
    return [{ path, file: { kind: 'folder', content: [] } }]
  })
}
