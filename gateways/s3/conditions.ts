import type { FileInfo } from '../../owner-client/index.ts'
import { notImplemented, S3Error } from './errors.ts'
import { etagOf, type S3Object, unquoted } from './object.ts'

export const preconditionFailed = (Condition: string) =>
  new S3Error('PreconditionFailed', 'At least one of the preconditions does not hold.', { Condition })

export const noSuchKey = (Key: string, headers = {}) =>
  new S3Error('NoSuchKey', 'The specified key does not exist.', { Key }, headers)

const matches = (list: string, etag: string) =>
  list.split(',').some((each) => each.trim() === '*' || unquoted(each) === etag)

/** Whether an object was stored after an HTTP date, which has whole seconds. Undefined for a date that is not one. */
function isLater({ info }: S3Object, date = ''): boolean | undefined {
  const ms = /\d\d:\d\d:\d\d/.test(date) ? Date.parse(date) : Number.NaN
  return Number.isNaN(ms) ? undefined : Math.floor(info.storedMs / 1000) > Math.floor(ms / 1000)
}

/**
 * Applies a read's conditions in the order of RFC 9110, section 13.2.2, and says whether the reader lacks the object.
 * A copy has the same headers, behind a prefix.
 */
export function isModified(object: S3Object, headers: ReadonlyMap<string, string>, prefix = ''): boolean {
  const [match, noneMatch] = [headers.get(`${prefix}if-match`), headers.get(`${prefix}if-none-match`)]
  if (match !== undefined && !matches(match, object.etag)) throw preconditionFailed(`${prefix}If-Match`)
  if (match === undefined && isLater(object, headers.get(`${prefix}if-unmodified-since`))) {
    throw preconditionFailed(`${prefix}If-Unmodified-Since`)
  }
  if (noneMatch !== undefined) return !matches(noneMatch.replaceAll('W/', ''), object.etag)
  return isLater(object, headers.get(`${prefix}if-modified-since`)) ?? true
}

/** Whether a Range still holds: a download that resumes must not join the bytes of two objects. */
export function isSameObject(object: S3Object, ifRange: string | undefined): boolean {
  if (ifRange === undefined || unquoted(ifRange) === object.etag) return true
  return Date.parse(ifRange) === 1000 * Math.floor(object.info.storedMs / 1000)
}

/** The `check` for a write. The log runs it against what the key holds as the write is decided. */
export function writeCheck(key: string, match: string | undefined, noneMatch?: string) {
  if (noneMatch !== undefined && unquoted(noneMatch) !== '*')
    throw notImplemented('If-None-Match with an ETag on a write')
  return (current: FileInfo | undefined): void => {
    if (noneMatch !== undefined && current) throw preconditionFailed('If-None-Match')
    if (match === undefined) return
    if (!current) throw noSuchKey(key)
    if (!matches(match, etagOf(current))) throw preconditionFailed('If-Match')
  }
}
