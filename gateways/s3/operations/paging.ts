import { toString as toText } from 'uint8arrays/to-string'
import { utf8 } from '../../../crypto/bytes.ts'
import { commonPrefixOf } from '../../../owner-client/index.ts'
import { invalidArgument } from '../errors.ts'
import { encodePath, numberIn } from '../request.ts'

export const maxPageEntries = 1000

type Query = ReadonlyMap<string, string>

export const pageSizeIn = (values: Query, name: string) =>
  Math.min(numberIn(values, name, 0, 2 ** 31 - 1) ?? maxPageEntries, maxPageEntries)

/** The first entries, and the last of them if more follow. As in S3, a page of size 0 is never truncated. */
export function pageOf<T>(entries: Iterable<T>, size: number): { page: T[]; last: T | undefined } {
  const taken = Iterator.from(entries)
    .take(size + 1)
    .toArray()
  return { page: taken.slice(0, size), last: taken.length > size ? taken[size - 1] : undefined }
}

/** A marker as S3's `ContinuationToken` carries it. */
export const cursorOf = (marker: string) => toText(utf8(`>${marker}`), 'base64url')

export function markerIn(query: Query): string | undefined {
  const cursor = query.get('continuation-token')
  if (!cursor) return undefined
  const marker = Buffer.from(cursor, 'base64url').toString().slice(1)
  if (cursorOf(marker) !== cursor)
    throw invalidArgument('continuation-token', cursor, 'The token is not from a listing.')
  return marker
}

/** The parameters that all listings share, the elements that echo them, a key's spelling and its common prefix. */
export function scopeIn(query: Query) {
  const encoding = query.get('encoding-type')
  if (encoding !== undefined && encoding !== 'url') {
    throw invalidArgument('encoding-type', encoding, 'The only encoding type is url.')
  }
  const shown = (text: string | undefined) => (text && encoding ? encodePath(text) : text)
  const [prefix, delimiter] = [query.get('prefix') ?? '', query.get('delimiter') || undefined]
  const echo = { Prefix: shown(prefix), Delimiter: shown(delimiter), EncodingType: encoding }
  const folderOf = (key: string) => commonPrefixOf(key, { prefix, delimiter })
  return { prefix, delimiter, shown, echo, folderOf }
}
