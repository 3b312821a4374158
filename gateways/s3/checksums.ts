import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { toString as toText } from 'uint8arrays/to-string'
import * as z from 'zod'
import { fromHex, toHex } from '../../crypto/bytes.ts'
import { Crc } from './crc.ts'
import { notImplemented, S3Error } from './errors.ts'

export const algorithms = ['CRC32', 'CRC32C', 'CRC64NVME', 'SHA1', 'SHA256'] as const
export type Algorithm = (typeof algorithms)[number]

/** `value` is base64. A composite one, which is a checksum of the parts' checksums, ends in `-` and their number. */
export const checksumSchema = z.object({ algorithm: z.enum(algorithms), value: z.string().regex(/^[\w+/=-]{1,64}$/) })
export type Checksum = z.infer<typeof checksumSchema>

export const checksumTypes = ['COMPOSITE', 'FULL_OBJECT'] as const
export type ChecksumType = (typeof checksumTypes)[number]

const crcs: Partial<Record<Algorithm, Crc>> = {
  CRC32: new Crc(4, 0xedb88320n),
  CRC32C: new Crc(4, 0x82f63b78n),
  CRC64NVME: new Crc(8, 0x9a6c9329ac4bc9b5n),
}
const digestBytes: Record<Algorithm, number> = { CRC32: 4, CRC32C: 4, CRC64NVME: 8, SHA1: 20, SHA256: 32 }

const crcBytes = (crc: Crc, value: bigint) => fromHex(value.toString(16).padStart(2 * crc.bytes, '0'))

function hasherFor(algorithm: Algorithm): { update(bytes: Uint8Array): unknown; digest(): Uint8Array } {
  const crc = crcs[algorithm]
  if (!crc) return createHash(algorithm)
  let value = 0n
  return {
    update(bytes) {
      // zlib takes an empty array's null pointer as a request for the starting value.
      if (bytes.length === 0) return
      value = algorithm === 'CRC32' ? BigInt(crc32(bytes, Number(value))) : crc.extend(value, bytes)
    },
    digest: () => crcBytes(crc, value),
  }
}

/** What is known of some bytes once they have all been seen. */
export interface Digests {
  size: number
  /** Their MD5 in hex. */
  etag: string
  checksum: Checksum | undefined
}

/** Hashes a stream as it passes. */
export class Digester {
  readonly #md5 = createHash('md5')
  readonly #extra: { algorithm: Algorithm; hasher: ReturnType<typeof hasherFor> } | undefined
  #size = 0
  #result: Digests | undefined

  constructor(algorithm: Algorithm | undefined) {
    this.#extra = algorithm && { algorithm, hasher: hasherFor(algorithm) }
  }

  update(bytes: Uint8Array): Uint8Array {
    this.#md5.update(bytes)
    this.#extra?.hasher.update(bytes)
    this.#size += bytes.length
    return bytes
  }

  async *watch(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const bytes of source) yield this.update(bytes)
  }

  /** Ends the hashing. It may be asked again. */
  result(): Digests {
    const extra = this.#extra
    this.#result ??= {
      size: this.#size,
      etag: this.#md5.digest('hex'),
      checksum: extra && { algorithm: extra.algorithm, value: toText(extra.hasher.digest(), 'base64pad') },
    }
    return this.#result
  }
}

export const headerOf = (algorithm: Algorithm) => `x-amz-checksum-${algorithm.toLowerCase()}`

export const typeOf = ({ value }: Checksum): ChecksumType => (value.includes('-') ? 'COMPOSITE' : 'FULL_OBJECT')

export function algorithmNamed(name: string | undefined): Algorithm | undefined {
  const algorithm = algorithms.find((each) => each === name?.toUpperCase())
  if (name !== undefined && !algorithm) throw notImplemented(`the checksum algorithm "${name}"`)
  return algorithm
}

/** Whether the text is the one base64 spelling of that many bytes. */
export function isBase64Of(bytes: number, text: string): boolean {
  const decoded = Buffer.from(text, 'base64')
  return decoded.length === bytes && toText(decoded, 'base64pad') === text
}

/** The checksum among a request's headers or trailers, if there is one. A composite one loses its count of parts. */
export function checksumIn(headers: ReadonlyMap<string, string>): Checksum | undefined {
  const [algorithm, another] = algorithms.filter((each) => headers.has(headerOf(each)))
  if (!algorithm) return undefined
  if (another) throw new S3Error('InvalidRequest', 'A request takes a single x-amz-checksum- header.')
  const value = (headers.get(headerOf(algorithm)) ?? '').replace(/-\d{1,5}$/, '')
  if (!isBase64Of(digestBytes[algorithm], value)) {
    throw new S3Error('InvalidRequest', `The value of ${headerOf(algorithm)} is not a ${algorithm} in base64.`)
  }
  return { algorithm, value }
}

export const wrongChecksum = (name: string) =>
  new S3Error('BadDigest', `The ${name} that was sent does not match the data. Nothing was changed.`)

/** The type of a multipart upload's checksum: the one asked for, or the algorithm's default. */
export function multipartType(algorithm: Algorithm, asked: string | undefined): ChecksumType {
  const possible = checksumTypes.filter((type) => (type === 'COMPOSITE' ? algorithm !== 'CRC64NVME' : crcs[algorithm]))
  const type = possible.find((each) => asked === undefined || each === asked.toUpperCase())
  if (!type) throw new S3Error('InvalidRequest', `The checksum type ${asked} cannot be used with ${algorithm}.`)
  return type
}

/** A multipart object's checksum, from those of its parts. */
export function joinChecksums(
  algorithm: Algorithm,
  type: ChecksumType,
  parts: readonly { size: number; value: string }[],
): Checksum {
  const crc = crcs[algorithm]
  const runs = parts.map(({ size, value }) => ({ size, bytes: Buffer.from(value, 'base64') }))
  if (crc && type === 'FULL_OBJECT') {
    const whole = crc.combine(runs.map(({ size, bytes }) => ({ size, crc: BigInt(`0x${toHex(bytes)}`) })))
    return { algorithm, value: toText(crcBytes(crc, whole), 'base64pad') }
  }
  const hasher = hasherFor(algorithm)
  for (const { bytes } of runs) hasher.update(bytes)
  return { algorithm, value: `${toText(hasher.digest(), 'base64pad')}-${parts.length}` }
}

export const checksumHeaders = (checksum: Checksum | undefined, type = checksum && typeOf(checksum)) =>
  checksum ? { [headerOf(checksum.algorithm)]: checksum.value, 'x-amz-checksum-type': type } : {}

export const checksumElement = (checksum: Checksum | undefined) =>
  checksum ? { [`Checksum${checksum.algorithm}`]: checksum.value } : {}

export const checksumElements = (checksum: Checksum | undefined) => ({
  ...checksumElement(checksum),
  ChecksumType: checksum && typeOf(checksum),
})
