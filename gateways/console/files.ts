import type { CommonPrefix, Deletion, FileInfo, Vault } from '../../owner-client/index.ts'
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

/** The current files whose paths hold every word of `text`, whatever their case and accents. */
export async function search(vault: Vault, clock: Clock, text: string, after = ''): Promise<Listing> {
  await vault.sync()
  const { files } = vault
  const words = fold(text).split(/\s+/)
  const entries: Entry[] = []
  let next = after
  for (let searched = 0; searched < maxNamesSearched; searched += namesPerSlice) {
    const names = files.paths(next, namesPerSlice)
    for (const name of names) {
      const folded = fold(name)
      if (words.every((word) => folded.includes(word))) {
        if (entries.length === pageEntries) return { entries, next }
        const version = files.current(name)
        if (version) entries.push(entryOf(version))
      }
      next = name
    }
    if (names.length < namesPerSlice) return { entries, next: undefined }
    await sleep(clock, 0)
  }
  return { entries, next }
}

export async function recentVersions(vault: Vault, path: string): Promise<ReplyOf<'versions'>> {
  await vault.sync()
  const found = vault.files
    .versions(path)
    .take(maxVersionsShown + 1)
    .toArray()
  const entries = found.slice(0, maxVersionsShown).map(entryOf)
  return { versions: entries.filter((entry) => entry.kind !== 'folder'), more: found.length > maxVersionsShown }
}
