import { createHash, type Hash, hash as hashOnce, hkdfSync } from 'node:crypto'
import { uint64, utf8 } from './bytes.ts'

export const hashBytes = 32

/** Text counts as its UTF-8, and a number as 8 big-endian bytes. */
export type Part = Uint8Array | string | number

const lengthBytes = 8
const maxBytesPerChar = 3
const scratch = Buffer.alloc(1024)

/**
 * SHA-256 under a label. Each use has a label of its own. The label and each part stand behind their length, so that
 * no two inputs share a framing. Short parts are gathered first, since a call costs as much as hashing them.
 */
export function hash(label: string, ...parts: Part[]): Uint8Array {
  let sha256: Hash | undefined
  let filled = 0
  const pass = (bytes: Uint8Array) => {
    sha256 = (sha256 ?? createHash('sha256')).update(bytes)
  }
  for (const part of [`strew/1/${label}`, ...parts]) {
    if (typeof part === 'string' && filled + maxBytesPerChar * part.length + 2 * lengthBytes <= scratch.length) {
      const length = scratch.write(part, filled + lengthBytes)
      filled = scratch.writeUInt32BE(length, scratch.writeUInt32BE(0, filled)) + length
      continue
    }
    const bytes = typeof part === 'string' ? utf8(part) : typeof part === 'number' ? uint64(part) : part
    filled = scratch.writeUInt32BE(Math.floor(bytes.length / 2 ** 32), filled)
    filled = scratch.writeUInt32BE(bytes.length % 2 ** 32, filled)
    if (filled + bytes.length + lengthBytes <= scratch.length) {
      scratch.set(bytes, filled)
      filled += bytes.length
    } else {
      pass(scratch.subarray(0, filled))
      pass(bytes)
      filled = 0
    }
  }
  const rest = scratch.subarray(0, filled)
  const digest = sha256 ? sha256.update(rest).digest() : hashOnce('sha256', rest, 'buffer')
  // A part may have been a secret.
  scratch.fill(0)
  return digest
}

/** What `sha256sum` prints for these bytes. It has no label, so a protocol hashes it again under one. */
export async function sha256Of(parts: AsyncIterable<Uint8Array>): Promise<string> {
  const sha256 = createHash('sha256')
  for await (const part of parts) sha256.update(part)
  return sha256.digest('hex')
}

/** A 32-byte key by HKDF-SHA-256 (RFC 5869), with no salt and the labelled hash of the context as info. */
export function deriveKey(secret: Uint8Array, label: string, ...context: Part[]): Uint8Array {
  return new Uint8Array(hkdfSync('sha256', secret, new Uint8Array(0), hash(label, ...context), 32))
}
