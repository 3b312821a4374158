import type { Entry, Listing } from '../../api.ts'
import { collator } from '../format.ts'
import { call } from '../gateway.ts'

/** A search goes on through the vault until it has this many. */
const enoughFound = 50

export async function searchVault(vault: string, text: string, after: string | undefined, signal: AbortSignal) {
  const found: Listing = { entries: [], next: after }
  do {
    const { entries, next } = await call('search', { vault, text, after: found.next }, signal)
    found.entries.push(...entries)
    found.next = next
  } while (found.next !== undefined && found.entries.length < enoughFound)
  return found
}

/** Folders first, and then as a person would sort. Only a whole folder can be sorted so: pages follow byte order. */
export const inReadingOrder = (entries: Entry[]) =>
  entries.toSorted(
    (a, b) => Number(b.kind === 'folder') - Number(a.kind === 'folder') || collator.compare(a.path, b.path),
  )
