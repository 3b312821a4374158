import { createHash } from 'node:crypto'
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { concat } from 'uint8arrays/concat'
import { kindOf } from '../../crypto/errors.ts'
import { type ErrorKind, InvalidError, StrewError } from '../../owner-client/index.ts'
import { type Clock, within } from '../../platform/clock.ts'

const maxJsonBytes = 64 * 1024
/** A browser that sends or takes nothing for this long is cut off. */
export const maxStallMs = 300_000

export interface Exchange {
  request: IncomingMessage
  response: ServerResponse
  clock: Clock
  /** Aborts when the connection closes early. */
  signal: AbortSignal
}

/** A refusal for which HTTP has a status of its own. */
export class HttpError extends StrewError {
  override name = 'HttpError'
  readonly status: number
  readonly headers: OutgoingHttpHeaders

  constructor(status: number, message: string, headers: OutgoingHttpHeaders = {}) {
    super(message)
    this.status = status
    this.headers = headers
  }
}

const statuses: Record<ErrorKind, number> = {
  failure: 500,
  invalid: 400,
  'not-found': 404,
  denied: 403,
  unavailable: 503,
  damaged: 502,
  conflict: 409,
}

export const statusOf = (error: unknown) => (error instanceof HttpError ? error.status : statuses[kindOf(error)])

export function requireMethod({ method = '' }: IncomingMessage, ...allowed: string[]): void {
  if (!allowed.includes(method)) throw new HttpError(405, `use ${allowed.join(' or ')}`, { allow: allowed.join(', ') })
}

/** Starts a response. Unless `headers` give another policy, a browser runs and loads nothing because of it. */
export function writeHead(response: ServerResponse, status: number, headers: OutgoingHttpHeaders): ServerResponse {
  return response.writeHead(status, {
    'content-security-policy': "sandbox allow-downloads; default-src 'none'; frame-ancestors 'none'",
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'no-referrer',
    'cross-origin-resource-policy': 'same-origin',
    'cache-control': 'no-store',
    ...headers,
  })
}

export function sendText(response: ServerResponse, status: number, text: string, headers: OutgoingHttpHeaders = {}) {
  const length = Buffer.byteLength(text)
  writeHead(response, status, { 'content-type': 'text/plain; charset=utf-8', ...headers, 'content-length': length })
  response.end(text)
}

export function sendJson(response: ServerResponse, status: number, value: unknown, headers: OutgoingHttpHeaders = {}) {
  sendText(response, status, JSON.stringify(value), { 'content-type': 'application/json', ...headers })
}

/** Names one inline script or style. 'self' would also admit the stored objects that S3 serves from this origin. */
export const sourceOf = (inline: string) => `'sha256-${createHash('sha256').update(inline).digest('base64')}'`

/** The headers of one of our own pages, which may do what `directives` allow and nothing else. */
export function pageHeaders(...directives: string[]): OutgoingHttpHeaders {
  const policy = ["default-src 'none'", "base-uri 'none'", "frame-ancestors 'none'", ...directives]
  return {
    'content-type': 'text/html; charset=utf-8',
    'content-security-policy': policy.join('; '),
    'cross-origin-opener-policy': 'same-origin',
  }
}

/** Throws if the body is cut short. A reader that stops early leaves the connection open for its answer. */
export async function* bodyOf({ request, clock, signal }: Exchange): AsyncGenerator<Uint8Array> {
  const buffers = request.iterator({ destroyOnReturn: false })
  try {
    for (;;) {
      const { done, value } = await within(clock, maxStallMs, signal, () => buffers.next())
      if (done) return
      yield value
    }
  } finally {
    // After a stall this waits behind the pending read, so it is not awaited.
    void buffers.return?.()
  }
}

export async function readJson(exchange: Exchange): Promise<unknown> {
  const buffers: Uint8Array[] = []
  let bytes = 0
  for await (const buffer of bodyOf(exchange)) {
    bytes += buffer.length
    if (bytes > maxJsonBytes) throw new HttpError(413, `a request has at most ${maxJsonBytes} bytes`)
    buffers.push(buffer)
  }
  try {
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(concat(buffers)))
  } catch {
    throw new InvalidError('the request is not JSON in UTF-8')
  }
}
