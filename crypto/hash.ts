import { createHash, hkdfSync } from 'node:crypto'
import { uint64, utf8 } from './bytes.ts'

export const hashBytes = 32

/** Text counts as its UTF-8, and a number as 8 big-endian bytes. */
export type Part = Uint8Array | string | number

/** The label and each part behind its length, so that no two inputs share a framing. */
export function frame(label: string, parts: readonly Part[]): Uint8Array[] {
  return [`strew/1/${label}`, ...parts].flatMap((part) => {
    const bytes = typeof part === 'string' ? utf8(part) : typeof part === 'number' ? uint64(part) : part
    return [uint64(bytes.length), bytes]
  })
}

/** SHA-256 under a label. Each use has a label of its own. */
export function hash(label: string, ...parts: Part[]): Uint8Array {
  const sha256 = createHash('sha256')
  for (const chunk of frame(label, parts)) sha256.update(chunk)
  return sha256.digest()
}

/** What `sha256sum` prints for these bytes. It has no label, so it is for comparing files and for no protocol. */
export async function sha256Of(chunks: AsyncIterable<Uint8Array>): Promise<string> {
  const sha256 = createHash('sha256')
  for await (const chunk of chunks) sha256.update(chunk)
  return sha256.digest('hex')
}

/** A 32-byte key by HKDF-SHA-256 (RFC 5869), with no salt and the labelled hash of the context as info. */
export function deriveKey(secret: Uint8Array, label: string, ...context: Part[]): Uint8Array {
  return new Uint8Array(hkdfSync('sha256', secret, new Uint8Array(0), hash(label, ...context), 32))
}
