import { once } from 'node:events'
import { type ServerResponse, STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import { utf8 } from '../../crypto/bytes.ts'
import { systemCodeOf } from '../../crypto/errors.ts'
import { type Clock, within } from '../../platform/clock.ts'
import { S3Error } from './errors.ts'
import { errorXml, xmlDeclaration } from './xml.ts'

/** A reader that takes nothing for this long is cut off. */
const maxStallMs = 300_000
/** Clients give up on a silent server after a minute or so. */
const keepAliveEveryMs = 10_000

/**
 * On every response. The console shares this origin, so a stored page gets an origin of its own, runs no script and
 * loads nothing from elsewhere. A presigned URL is a secret, so it is never sent on as a referrer.
 */
const inertHeaders = new Map([
  [
    'content-security-policy',
    "sandbox allow-downloads; default-src 'none'; img-src 'self' data:; media-src 'self'; style-src 'unsafe-inline'",
  ],
  ['x-content-type-options', 'nosniff'],
  ['referrer-policy', 'no-referrer'],
])

export type ReplyHeaders = Record<string, string | number | undefined>

export interface Reply {
  status?: number
  headers?: ReplyHeaders
  /** A root element. */
  xml?: string
  /** An object's bytes. The headers give their length. */
  body?: AsyncIterable<Uint8Array> | Iterable<Uint8Array> | undefined
}

/** Writes the answer to one S3 request. */
export class Responder {
  /** Aborts when the connection closes early. */
  readonly signal: AbortSignal
  readonly #response: ServerResponse
  readonly #clock: Clock
  readonly #requestId: string
  #cancelKeepAlive: (() => void) | undefined
  #keptAlive = false

  constructor(response: ServerResponse, clock: Clock, requestId: string) {
    this.#response = response
    this.#clock = clock
    this.#requestId = requestId
    const closed = new AbortController()
    this.signal = closed.signal
    response.once('close', () => {
      this.#cancelKeepAlive?.()
      if (!response.writableFinished) closed.abort(new S3Error('IncompleteBody', 'The connection closed early.'))
    })
  }

  /** For copies and CompleteMultipartUpload. Like S3, a slow one sends 200 and spaces, and its outcome in the body. */
  keepAlive(): void {
    this.#cancelKeepAlive = this.#clock.after(keepAliveEveryMs, () => {
      if (!this.#keptAlive) this.#head(200, { 'content-type': 'application/xml' }).write(xmlDeclaration)
      this.#keptAlive = true
      this.#response.write(' ')
      this.keepAlive()
    })
  }

  async send({ status = 200, headers = {}, xml, body }: Reply): Promise<void> {
    this.#cancelKeepAlive?.()
    const response = this.#response
    if (xml !== undefined) return this.#sendXml(status, headers, xml)
    // The head waits for the first bytes, so that a read that cannot start is an error and not a short body.
    for await (const slice of body ?? []) {
      if (!response.headersSent) this.#head(status, headers)
      if (response.write(slice)) continue
      await within(this.#clock, maxStallMs, this.signal, (signal) => once(response, 'drain', { signal }))
    }
    if (!response.headersSent) this.#head(status, headers)
    response.end()
  }

  fail(error: S3Error): void {
    this.#cancelKeepAlive?.()
    // Once an object's bytes have begun, only a broken connection tells the client that they are not all there.
    if (this.#response.headersSent && !this.#keptAlive) this.#response.destroy()
    else this.#sendXml(error.status, error.headers, errorXml(error, this.#requestId))
  }

  #sendXml(status: number, headers: ReplyHeaders, xml: string): void {
    const bytes = utf8(this.#keptAlive ? xml : xmlDeclaration + xml)
    if (!this.#keptAlive)
      this.#head(status, { ...headers, 'content-type': 'application/xml', 'content-length': bytes.length })
    this.#response.end(bytes)
  }

  #head(status: number, headers: ReplyHeaders): ServerResponse {
    const response = this.#response
    // Node garbles a Content-Disposition that is not ASCII if it has seen a Content-Length before it.
    const { 'content-length': length, ...rest } = headers
    const all = { ...rest, date: new Date(this.#clock.now()).toUTCString(), 'x-amz-request-id': this.#requestId }
    const fields = [...Object.entries(all), ...inertHeaders, ['content-length', length] as const]
    const isEmpty = length === undefined && status === 200 && !headers['content-type']
    return response.writeHead(
      status,
      [...fields, ...(isEmpty ? [['content-length', 0] as const] : [])].flatMap(([name, value]) =>
        value === undefined ? [] : [name, String(value)],
      ),
    )
  }
}

const parserErrors: Record<string, ConstructorParameters<typeof S3Error>> = {
  HPE_INVALID_EOF_STATE: ['IncompleteBody', 'The request ended before all the bytes that it announced.'],
  HPE_HEADER_OVERFLOW: ['RequestHeaderSectionTooLarge', 'The headers are too large.'],
  ERR_HTTP_REQUEST_TIMEOUT: ['RequestTimeout', 'The headers did not arrive in time.'],
}

/** Answers what Node's HTTP parser refused. `latest` is the response to the connection's last parsed request. */
export function refuseUnparsed(cause: Error, socket: Duplex, latest: ServerResponse | undefined): void {
  const isAnswered = latest?.headersSent && !(latest.writableFinished && latest.req.complete)
  if (socket.writable && !isAnswered) {
    const error = new S3Error(...(parserErrors[systemCodeOf(cause) ?? ''] ?? ['BadRequest', 'This is not valid HTTP.']))
    const xml = xmlDeclaration + errorXml(error, '')
    const head = `Connection: close\r\nContent-Type: application/xml\r\nContent-Length: ${xml.length}`
    socket.write(`HTTP/1.1 ${error.status} ${STATUS_CODES[error.status]}\r\n${head}\r\n\r\n${xml}`)
  }
  socket.destroy()
}
