import { once } from 'node:events'
import type { FileInfo, Vault } from '../../owner-client/index.ts'
import { baseName } from '../../owner-client/index.ts'
import { within } from '../../platform/clock.ts'
import { encodeUri } from '../s3/request.ts'
import { type Exchange, HttpError, maxStallMs, writeHead } from './http.ts'

/** RFC 6266: a plain name for old clients, and then the real one. */
export function attachment(path: string): string {
  const name = (baseName(path) || 'file').replace(/[\p{Cc}\p{Bidi_Control}\\]/gu, '_')
  return `attachment; filename="${name.replace(/[^\w .()+,-]/gu, '_')}"; filename*=UTF-8''${encodeUri(name)}`
}

/** The forms that resume a download. RFC 9110, section 14.2, lets a server answer any other with the whole file. */
export function rangeIn(header: string | undefined, size: number): { first: number; last: number } | undefined {
  const [, from, to] = /^bytes=(\d{1,15})-(\d{0,15})$/.exec(header ?? '') ?? []
  const [first, last] = [Number(from), to ? Number(to) : Number.POSITIVE_INFINITY]
  if (!from || last < first) return undefined
  if (first >= size) throw new HttpError(416, `the file has ${size} bytes`, { 'content-range': `bytes */${size}` })
  return { first, last: Math.min(last, size - 1) }
}

export interface SendOptions {
  ranges: boolean
  /** Runs once the first bytes are at hand and before any is sent. It throws to send nothing. */
  beforeSending?(): void
}

/** Sends a file as a download. Whatever it holds, a browser never shows it as a page. */
export async function sendFile(exchange: Exchange, vault: Vault, file: FileInfo, options: SendOptions): Promise<void> {
  const { request, response, clock, signal } = exchange
  const etag = `"${file.version}"`
  const resumes = options.ranges && (request.headers['if-range'] ?? etag) === etag
  const range = resumes ? rangeIn(request.headers.range, file.size) : undefined
  const head = () =>
    writeHead(response, range ? 206 : 200, {
      'content-type': 'application/octet-stream',
      'content-disposition': attachment(file.path),
      'accept-ranges': options.ranges ? 'bytes' : 'none',
      etag,
      ...(range && { 'content-range': `bytes ${range.first}-${range.last}/${file.size}` }),
      'content-length': range ? range.last - range.first + 1 : file.size,
    })
  if (request.method === 'HEAD') return void head().end()
  const begin = () => {
    if (response.headersSent) return
    signal.throwIfAborted()
    options.beforeSending?.()
    head()
  }
  for await (const slice of vault.read(file, { range, signal })) {
    begin()
    if (!response.write(slice)) await within(clock, maxStallMs, signal, (signal) => once(response, 'drain', { signal }))
  }
  begin()
  response.end()
}
