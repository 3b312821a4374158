import { createHash } from 'node:crypto'
import { type Proof, sameSignature } from './authenticate.ts'
import { S3Error } from './errors.ts'
import { cut } from './request.ts'

const maxLineBytes = 512
const maxTrailerLines = 8
const trailerSignature = 'x-amz-trailer-signature'

export const cutShort = () => new S3Error('IncompleteBody', 'The body ended early. Nothing was changed.')
const malformed = (why: string) => new S3Error('InvalidRequest', `The aws-chunked body is malformed: ${why}.`)
const forged = (what: string) => new S3Error('SignatureDoesNotMatch', `The signature of ${what} does not match.`)

/** Takes lines and runs of bytes from a stream, and holds no more than the buffer that came last. */
class Scanner {
  readonly #source: AsyncIterator<Uint8Array>
  #held: Uint8Array = new Uint8Array(0)

  constructor(source: AsyncIterator<Uint8Array>) {
    this.#source = source
  }

  async #fill(): Promise<boolean> {
    while (this.#held.length === 0) {
      const next = await this.#source.next()
      if (next.done) return false
      this.#held = next.value
    }
    return true
  }

  #take(length: number): Uint8Array {
    const taken = this.#held.subarray(0, length)
    this.#held = this.#held.subarray(length)
    return taken
  }

  async upTo(length: number): Promise<Uint8Array> {
    if (!(await this.#fill())) throw cutShort()
    return this.#take(length)
  }

  /** With its line feed, unless the stream ended first. */
  async line(): Promise<string> {
    let text = ''
    while (!text.endsWith('\n') && (await this.#fill())) {
      const length = this.#held.indexOf(10) + 1 || this.#held.length
      if (text.length + length > maxLineBytes) throw malformed('a line is too long')
      text += String.fromCharCode(...this.#take(length))
    }
    return text
  }

  async wholeLine(): Promise<string> {
    const text = await this.line()
    if (!text.endsWith('\n')) throw cutShort()
    return text
  }
}

/** Clients differ in the line ends and blank lines around a trailer, so only its fields count. */
async function readTrailers(scanner: Scanner): Promise<Map<string, string>> {
  const trailers = new Map<string, string>()
  for (let count = 0, line = await scanner.wholeLine(); line; line = await scanner.line()) {
    if (++count > maxTrailerLines) throw new S3Error('MalformedTrailerError', 'The trailer has too many lines.')
    if (!line.trim()) continue
    const [name, value] = cut(line, ':')
    if (!value || trailers.has(name.toLowerCase())) {
      throw new S3Error('MalformedTrailerError', 'Each line of the trailer must be a new NAME:VALUE.')
    }
    trailers.set(name.toLowerCase(), value.trim())
  }
  return trailers
}

/**
 * Yields the data of an `aws-chunked` body, and returns its trailers. With `proof`, every chunk must be signed. Data
 * comes out before its signature is checked, since the sender picks a chunk's size: keep none of it if this throws.
 */
export async function* decodeChunked(
  source: AsyncIterable<Uint8Array>,
  proof: Pick<Proof, 'signer' | 'signature'> | undefined,
): AsyncGenerator<Uint8Array, Map<string, string>> {
  const scanner = new Scanner(source[Symbol.asyncIterator]())
  let previous = proof?.signature ?? ''
  for (let size = -1; size !== 0; ) {
    const [, hex, signature = ''] =
      /^([\da-f]{1,12})(?:;chunk-signature=(\w*))?\r\n$/i.exec(await scanner.wholeLine()) ?? []
    if (!hex) throw malformed('a chunk does not start with its size')
    size = Number.parseInt(hex, 16)
    const sha256 = proof && createHash('sha256')
    for (let left = size; left > 0; ) {
      const bytes = await scanner.upTo(left)
      sha256?.update(bytes)
      left -= bytes.length
      yield bytes
    }
    if (size > 0 && (await scanner.wholeLine()) !== '\r\n') throw malformed('a chunk is longer than its size')
    if (sha256 && !sameSignature(proof.signer.chunk(previous, sha256.digest('hex')), signature)) throw forged('a chunk')
    previous = signature
  }
  const trailers = await readTrailers(scanner)
  const signature = trailers.get(trailerSignature) ?? ''
  trailers.delete(trailerSignature)
  const canonical = [...trailers].map(([name, value]) => `${name}:${value}\n`).join('')
  if (proof && canonical && !sameSignature(proof.signer.trailer(previous, canonical), signature)) {
    throw forged('the trailer')
  }
  return trailers
}
