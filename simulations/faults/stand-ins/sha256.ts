import * as real from 'node:crypto'
import { concat } from 'uint8arrays/concat'

// Stands in for node:crypto in crypto/hash.ts, and gives the same bytes. Node makes a buffer outside the heap for each
// digest, and a job and a key for each HKDF, which cost several times what the hashing does.

export { createHash } from 'node:crypto'

const blockBytes = 64
const digestBytes = 32
const noSalt = new Uint8Array(0)
const firstBlock = Uint8Array.of(1)

export function hash(_: 'sha256', bytes: Uint8Array, _as?: 'buffer'): Buffer {
  return Buffer.from(real.hash('sha256', bytes, 'binary'), 'latin1')
}

function hashBehind(key: Uint8Array, mask: number, parts: Uint8Array[]): Buffer {
  const block = Buffer.allocUnsafe(blockBytes)
  for (let i = 0; i < blockBytes; i++) block[i] = mask ^ (i < key.length ? (key[i] as number) : 0)
  return hash('sha256', concat([block, ...parts]))
}

const hmac = (key: Uint8Array, ...parts: Uint8Array[]) => hashBehind(key, 0x5c, [hashBehind(key, 0x36, parts)])

export function hkdfSync(name: 'sha256', secret: Uint8Array, salt: Uint8Array, info: Uint8Array, length: number) {
  if (salt.length > 0 || length !== digestBytes) return new Uint8Array(real.hkdfSync(name, secret, salt, info, length))
  return hmac(hmac(noSalt, secret), info, firstBlock)
}
