import { timingSafeEqual } from 'node:crypto'
import { fromString } from 'uint8arrays/from-string'

/** The same memory as a Buffer, without a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

// Conversions come from `uint8arrays`, except for hex: Node's is five to six times as fast for a 32-byte ID.
export function toHex(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('hex')
}

/** Unlike the library's, it takes upper case, as certificates have it, and stops at the first pair that is not hex. */
export function fromHex(hex: string): Uint8Array {
  return Buffer.from(hex, 'hex')
}

export function utf8(text: string): Uint8Array {
  return fromString(text)
}

/** Takes the same time wherever two values of one length differ, which the library's `equals` does not. */
export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b)
}

export function totalLength(parts: readonly Uint8Array[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0)
}

export function uint64(value: number): Uint8Array {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64BE(BigInt(value))
  return bytes
}

/** Below this, freeing by hand costs more than it saves. */
const leastFreedBytes = 4096

/**
 * Frees the memory behind each view now. Every view of that memory is empty afterwards, so only its one owner may do
 * this. V8 runs a full collection for every 32 MiB of buffers that it is left to find, and in a transfer those
 * collections cost more than the ciphers do. A part of a buffer that could be Node's shared pool is left alone.
 */
export function free(views: Iterable<Uint8Array>): void {
  for (const { buffer, length } of views) {
    if (length < leastFreedBytes || !(buffer instanceof ArrayBuffer)) continue
    if (length === buffer.byteLength || buffer.byteLength > Buffer.poolSize) buffer.transfer(0)
  }
}
