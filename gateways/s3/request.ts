import { isUtf8 } from 'node:buffer'
import { flawInPath, maxPathBytes } from '../../owner-client/index.ts'
import { invalidArgument, S3Error } from './errors.ts'

/** The head of an HTTP request. The target and the headers' values hold one character for each byte that was sent. */
export interface RequestHead {
  method: string
  /** As it was sent. */
  path: string
  /** Decoded, in the order sent. */
  query: [string, string][]
  /** By lower-case name. Repeats are joined with commas. */
  headers: Map<string, string>
}

/** What a request is about. Both are empty for the service, and `key` is for a bucket. */
export interface Resource {
  bucket: string
  key: string
}

/** Undoes percent-encoding. Bytes that are not UTF-8 are refused: two such names must never become one. */
export function decodeUri(text: string): string {
  if (!/[%\x80-\uffff]/.test(text)) return text
  const unescaped = text.replace(/%([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
  const bytes = Buffer.from(unescaped, 'latin1')
  if (/%(?![0-9a-f]{2})/i.test(text) || !isUtf8(bytes)) {
    throw new S3Error('InvalidURI', 'The URI is not percent-encoded UTF-8.')
  }
  return bytes.toString()
}

/** Percent-encodes all but RFC 3986's unreserved characters. */
export const encodeUri = (text: string) =>
  encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`)

export const encodePath = (path: string) => path.split('/').map(encodeUri).join('/')

/** The text before and after the first separator. */
export function cut(text: string, separator: string): [string, string] {
  const at = text.indexOf(separator)
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + separator.length)]
}

export function parseQuery(text: string): [string, string][] {
  return text
    .replaceAll('+', ' ')
    .split('&')
    .filter(Boolean)
    .map((pair) => cut(pair, '='))
    .map(([name, value]) => [decodeUri(name), decodeUri(value)])
}

/** `rawHeaders` alternates names and values. The URL class is no use here: it would fold `a/../b` into `b`. */
export function parseHead(method: string, target: string, rawHeaders: readonly string[]): RequestHead {
  const [path, query] = cut(target.replace(/^https?:\/\/[^/?]*\/?/i, '/'), '?')
  if (!path.startsWith('/')) throw new S3Error('InvalidURI', 'The path must start with a slash.')
  const headers = new Map<string, string>()
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const [name = '', value = ''] = [rawHeaders[at]?.toLowerCase(), rawHeaders[at + 1]]
    headers.set(name, headers.has(name) ? `${headers.get(name)},${value}` : value)
  }
  return { method, path, query: parseQuery(query), headers }
}

/** The bucket in a virtual-host name such as `photos.localhost:9000`. */
export function bucketInHost(host: string | undefined, domains: readonly string[]): string | undefined {
  const name = (host ?? '').toLowerCase().replace(/\.?(:\d*)?$/, '')
  const [domain] = domains.filter((each) => `.${name}`.endsWith(`.${each}`)).sort((a, b) => b.length - a.length)
  return (domain && name.slice(0, -domain.length - 1)) || undefined
}

export function checkKey(key: string): string {
  const size = Buffer.byteLength(key)
  if (size > maxPathBytes) {
    throw new S3Error('KeyTooLongError', 'The key is too long.', { Size: size, MaxSizeAllowed: maxPathBytes })
  }
  const flaw = flawInPath(key)
  if (flaw) throw new S3Error('InvalidArgument', `The key is not valid: ${flaw}.`)
  return key
}

export function resourceOf({ path, headers }: RequestHead, domains: readonly string[]): Resource {
  const hosted = bucketInHost(headers.get('host'), domains)
  const [bucket, key] = hosted ? [hosted, path.slice(1)] : cut(path.slice(1), '/')
  if (!bucket && key) throw new S3Error('InvalidBucketName', "A bucket's name cannot be empty.")
  return { bucket: decodeUri(bucket), key: key && checkKey(decodeUri(key)) }
}

/** A whole number in a header or a parameter, if one was given. */
export function numberIn(values: ReadonlyMap<string, string>, name: string, least = 0, most = 2 ** 50) {
  const text = values.get(name)
  if (text === undefined) return undefined
  if (!/^\d{1,16}$/.test(text) || Number(text) < least || Number(text) > most) {
    throw invalidArgument(name, text, `${name} must be a whole number from ${least} to ${most}.`)
  }
  return Number(text)
}
