import { createHash } from 'node:crypto'
import { toHex } from '../../crypto/bytes.ts'
import type { Proof } from './authenticate.ts'
import { cutShort, decodeChunked } from './aws-chunked.ts'
import {
  type Algorithm,
  algorithmNamed,
  algorithms,
  type Checksum,
  checksumIn,
  Digester,
  type Digests,
  headerOf,
  isBase64Of,
  wrongChecksum,
} from './checksums.ts'
import { invalidArgument, notImplemented, S3Error } from './errors.ts'
import { numberIn } from './request.ts'
import { unsignedPayload } from './sigv4.ts'

/** The values of `x-amz-content-sha256` that announce an `aws-chunked` body, and whether its chunks are signed. */
const streamingModes = new Map([
  ['STREAMING-UNSIGNED-PAYLOAD-TRAILER', false],
  ['STREAMING-AWS4-HMAC-SHA256-PAYLOAD', true],
  ['STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER', true],
])

export interface PayloadTerms {
  maxBytes: number
  /** The code for a body over `maxBytes`. */
  tooLarge: 'EntityTooLarge' | 'MaxMessageLengthExceeded'
  /** A checksum to compute although the request has none. A request with another is refused. */
  algorithm?: Algorithm | undefined
  /** Set where the `x-amz-checksum-` headers are about something other than the body. */
  ignoreChecksum?: boolean | undefined
}

export interface Envelope {
  headers: ReadonlyMap<string, string>
  proof: Proof
  /** The body as HTTP delivers it. The first read answers `Expect: 100-continue`. */
  body: AsyncIterable<Uint8Array>
}

function trailerAlgorithm(name: string | undefined): Algorithm | undefined {
  const algorithm = algorithms.find((each) => headerOf(each) === name?.toLowerCase())
  if (name !== undefined && !algorithm) throw notImplemented(`the trailer "${name}"`)
  return algorithm
}

/**
 * A request's data, without its framing. The headers are checked at once. Iterating throws, at the latest where it
 * would end, unless the data has its announced length, signatures and checksums: so a write from it commits nothing.
 */
export class Payload implements AsyncIterable<Uint8Array> {
  /** Undefined where HTTP's `Transfer-Encoding` hides it. */
  readonly length: number | undefined
  /** Whether the sender gave a Content-MD5 or a checksum. */
  readonly isChecked: boolean
  readonly #envelope: Envelope
  readonly #terms: PayloadTerms
  readonly #digester: Digester
  readonly #trailer: Algorithm | undefined
  #expected: Checksum | undefined

  constructor(envelope: Envelope, terms: PayloadTerms) {
    const { headers, proof } = envelope
    this.#envelope = envelope
    this.#terms = terms
    const isAwsChunked = streamingModes.has(proof.payloadHash)
    if (!isAwsChunked && proof.payloadHash !== unsignedPayload && !/^[\da-f]{64}$/i.test(proof.payloadHash)) {
      const message = 'x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD or a STREAMING- value of SigV4.'
      throw invalidArgument('x-amz-content-sha256', proof.payloadHash, message)
    }
    // Taking such a body as it is would store its framing.
    if (!isAwsChunked && (headers.has('x-amz-trailer') || headers.has('x-amz-decoded-content-length'))) {
      throw new S3Error('InvalidRequest', 'An aws-chunked body needs a STREAMING- value in x-amz-content-sha256.')
    }
    this.length = numberIn(headers, isAwsChunked ? 'x-amz-decoded-content-length' : 'content-length')
    this.#checkSize(this.length ?? 0)

    const md5 = headers.get('content-md5')
    if (md5 !== undefined && !isBase64Of(16, md5))
      throw new S3Error('InvalidDigest', 'Content-MD5 is not an MD5 in base64.')
    this.#expected = terms.ignoreChecksum ? undefined : checksumIn(headers)
    this.#trailer = trailerAlgorithm(headers.get('x-amz-trailer'))
    if (this.#expected && this.#trailer) throw new S3Error('InvalidRequest', 'A request takes a single checksum.')
    const sent = this.#expected?.algorithm ?? this.#trailer
    const named = terms.ignoreChecksum ? undefined : algorithmNamed(headers.get('x-amz-sdk-checksum-algorithm'))
    if (named && !sent) throw new S3Error('InvalidRequest', `The request names ${named} but has no such checksum.`)
    if (sent && terms.algorithm && sent !== terms.algorithm) {
      throw new S3Error('InvalidRequest', `The upload takes ${terms.algorithm} checksums, and this is ${sent}.`)
    }
    this.isChecked = md5 !== undefined || sent !== undefined
    this.#digester = new Digester(sent ?? terms.algorithm)
  }

  /** Once the data has been read. */
  get digests(): Digests {
    return this.#digester.result()
  }

  /** For small bodies. Each slice is copied as it comes: a million one-byte slices would each hold on to a buffer. */
  async whole(): Promise<Buffer> {
    let [buffer, size] = [Buffer.alloc(0), 0]
    for await (const bytes of this) {
      const needed = size + bytes.length
      if (needed > buffer.length) buffer = Buffer.concat([buffer], Math.min(4 * needed, this.length ?? 4 * needed))
      buffer.set(bytes, size)
      size = needed
    }
    return buffer.subarray(0, size)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Uint8Array> {
    const { headers, proof } = this.#envelope
    const sha256 = /^[\da-f]{64}$/i.test(proof.payloadHash) ? createHash('sha256') : undefined
    let size = 0
    for await (const bytes of this.#unframed()) {
      size += bytes.length
      this.#checkSize(size)
      if (size > (this.length ?? size)) throw new S3Error('IncompleteBody', 'The body is longer than was announced.')
      sha256?.update(bytes)
      yield this.#digester.update(bytes)
    }
    if (size < (this.length ?? size)) throw cutShort()
    if (sha256 && sha256.digest('hex') !== proof.payloadHash.toLowerCase()) {
      throw new S3Error('XAmzContentSHA256Mismatch', 'x-amz-content-sha256 does not match the body.')
    }
    const { etag, checksum } = this.digests
    const md5 = headers.get('content-md5')
    if (md5 !== undefined && toHex(Buffer.from(md5, 'base64')) !== etag) throw wrongChecksum('Content-MD5')
    if (this.#expected && this.#expected.value !== checksum?.value) throw wrongChecksum(this.#expected.algorithm)
  }

  async *#unframed(): AsyncGenerator<Uint8Array> {
    const { body, proof } = this.#envelope
    const isSigned = streamingModes.get(proof.payloadHash)
    if (isSigned === undefined) return yield* body
    const trailers = yield* decodeChunked(body, isSigned ? proof : undefined)
    if ([...trailers.keys()].join() !== (this.#trailer ? headerOf(this.#trailer) : '')) {
      throw new S3Error('MalformedTrailerError', 'The trailer is not the one that x-amz-trailer announced.')
    }
    this.#expected ??= checksumIn(trailers)
  }

  #checkSize(size: number): void {
    const { maxBytes, tooLarge } = this.#terms
    if (size <= maxBytes) return
    throw new S3Error(tooLarge, `The body is over ${maxBytes} bytes.`, { ProposedSize: size, MaxSizeAllowed: maxBytes })
  }
}
