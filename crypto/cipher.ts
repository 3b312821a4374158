import { createCipheriv, createDecipheriv, type KeyObject } from 'node:crypto'
import { DamagedError } from './errors.ts'
import { deriveKey } from './hash.ts'
import type { Random } from './random.ts'

export const tagBytes = 16
const saltBytes = 32

function nonceOf(index: number): Buffer {
  const nonce = Buffer.alloc(12)
  nonce.writeUIntBE(index, 6, 6)
  return nonce
}

/** AES-256-GCM with the chunk's index as nonce: a key must never encrypt one index twice. Returns ciphertext and tag. */
export function encryptChunk(key: Uint8Array | KeyObject, index: number, plaintext: Uint8Array): [Buffer, Buffer] {
  const cipher = createCipheriv('aes-256-gcm', key, nonceOf(index))
  const ciphertext = cipher.update(plaintext)
  cipher.final()
  return [ciphertext, cipher.getAuthTag()]
}

export function decryptChunk(key: Uint8Array | KeyObject, index: number, chunk: Uint8Array): Buffer {
  if (chunk.length < tagBytes) throw new DamagedError('encrypted data is cut short')
  const decipher = createDecipheriv('aes-256-gcm', key, nonceOf(index), { authTagLength: tagBytes })
  decipher.setAuthTag(chunk.subarray(-tagBytes))
  const plaintext = decipher.update(chunk.subarray(0, -tagBytes))
  try {
    decipher.final()
  } catch {
    throw new DamagedError('encrypted data is damaged, or belongs to another key')
  }
  return plaintext
}

/** Encrypts one message under a key of its own, drawn from `key`, the label and a fresh salt: salt ‖ ciphertext ‖ tag. */
export function encrypt(key: Uint8Array, label: string, plaintext: Uint8Array, random: Random): Uint8Array {
  const salt = random(saltBytes)
  return Buffer.concat([salt, ...encryptChunk(deriveKey(key, label, salt), 0, plaintext)])
}

export function decrypt(key: Uint8Array, label: string, message: Uint8Array): Uint8Array {
  return decryptChunk(deriveKey(key, label, message.subarray(0, saltBytes)), 0, message.subarray(saltBytes))
}
