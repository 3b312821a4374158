import { createHmac, hash } from 'node:crypto'
import { utf8 } from '../../crypto/bytes.ts'
import { decodeUri, encodeUri, parseHead, type RequestHead } from './request.ts'

// AWS Signature Version 4, as "Authenticating Requests" in the Amazon S3 API Reference defines it.
export const algorithm = 'AWS4-HMAC-SHA256'
export const unsignedPayload = 'UNSIGNED-PAYLOAD'
export const region = 'us-east-1'

export interface Credentials {
  accessKeyId: string
  secretAccessKey: string
}

/** Text from a request's head holds one character for each byte. */
const sha256Hex = (data: string | Uint8Array) =>
  hash('sha256', typeof data === 'string' ? Buffer.from(data, 'latin1') : data)

/** Like 20130524T000000Z. */
export const timestampOf = (ms: number) => new Date(ms).toISOString().replace(/[-:]|\.\d+/g, '')

/** Signs for one moment and one scope, which is DAY/REGION/SERVICE/aws4_request. */
export class Signer {
  readonly #key: Uint8Array
  readonly #context: string

  constructor(secret: string, timestamp: string, scope: string) {
    const derive = (key: Uint8Array, part: string): Uint8Array => createHmac('sha256', key).update(part).digest()
    this.#key = scope.split('/').reduce(derive, utf8(`AWS4${secret}`))
    this.#context = `${timestamp}\n${scope}`
  }

  stringToSign(canonicalRequest: string): string {
    return `${algorithm}\n${this.#context}\n${sha256Hex(canonicalRequest)}`
  }

  request(canonicalRequest: string): string {
    return this.#sign(this.stringToSign(canonicalRequest))
  }

  /** Each chunk's signature covers the one before it, and the first covers the request's. */
  chunk(previous: string, chunkSha256: string): string {
    return this.#sign(`${algorithm}-PAYLOAD\n${this.#context}\n${previous}\n${sha256Hex('')}\n${chunkSha256}`)
  }

  trailer(previous: string, canonicalTrailer: string): string {
    return this.#sign(`${algorithm}-TRAILER\n${this.#context}\n${previous}\n${sha256Hex(canonicalTrailer)}`)
  }

  #sign(text: string): string {
    return createHmac('sha256', this.#key).update(text).digest('hex')
  }
}

const compare = (a: string, b: string) => (a < b ? -1 : Number(a > b))

/** S3 encodes a path once, and keeps its empty and dot segments. */
export const canonicalPath = (path: string) => path.split('/').map(decodeUri).map(encodeUri).join('/')

export function canonicalRequest(
  head: RequestHead,
  signedHeaders: readonly string[],
  payloadHash: string,
  path = canonicalPath(head.path),
): string {
  const query = head.query
    .filter(([name]) => name !== 'X-Amz-Signature')
    .map(([name, value]) => [encodeUri(name), encodeUri(value)] as const)
    .sort(([a, x], [b, y]) => compare(a, b) || compare(x, y))
    .map((pair) => pair.join('='))
  const squeezed = (value = '') => value.replace(/[ \t]+/g, ' ').replace(/^ | $/g, '')
  const headers = signedHeaders.map((name) => `${name}:${squeezed(head.headers.get(name))}\n`)
  return [head.method, path, query.join('&'), headers.join(''), signedHeaders.join(';'), payloadHash].join('\n')
}

export interface OutgoingRequest {
  method: string
  /** With its path and query percent-encoded. */
  url: string
  /** By lower-case name. Without an `x-amz-content-sha256` the body goes unsigned. */
  headers?: Record<string, string> | undefined
}

/** The headers to send: those given, and the ones that authenticate the request. */
export function signRequest({ method, url, headers }: OutgoingRequest, credentials: Credentials, nowMs: number) {
  const timestamp = timestampOf(nowMs)
  const scope = `${timestamp.slice(0, 8)}/${region}/s3/aws4_request`
  const all = { host: new URL(url).host, 'x-amz-date': timestamp, 'x-amz-content-sha256': unsignedPayload, ...headers }
  const names = Object.keys(all).sort()
  const head = parseHead(method, url, Object.entries(all).flat())
  const canonical = canonicalRequest(head, names, all['x-amz-content-sha256'])
  const signature = new Signer(credentials.secretAccessKey, timestamp, scope).request(canonical)
  const fields = `Credential=${credentials.accessKeyId}/${scope}, SignedHeaders=${names.join(';')}`
  return { ...all, authorization: `${algorithm} ${fields}, Signature=${signature}` }
}
