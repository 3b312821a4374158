import { createCipheriv, createDecipheriv, type KeyObject } from 'node:crypto'
import { concat } from 'uint8arrays/concat'
import { DamagedError } from './errors.ts'
import { deriveKey } from './hash.ts'
import type { Random } from './random.ts'

export const tagBytes = 16
const saltBytes = 32
const nonceBytes = 12

function nonceOf(index: number): Buffer {
  const nonce = Buffer.alloc(nonceBytes)
  nonce.writeUIntBE(index, 6, 6)
  return nonce
}

type Key = Uint8Array | KeyObject

function gcmEncrypt(key: Key, nonce: Uint8Array, plaintext: Uint8Array, associated?: Uint8Array): [Buffer, Buffer] {
  const cipher = createCipheriv('aes-256-gcm', key, nonce)
  if (associated) cipher.setAAD(associated)
  const ciphertext = cipher.update(plaintext)
  cipher.final()
  return [ciphertext, cipher.getAuthTag()]
}

function gcmDecrypt(key: Key, nonce: Uint8Array, message: Uint8Array, associated?: Uint8Array): Buffer {
  if (message.length < tagBytes) throw new DamagedError('encrypted data is cut short')
  const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: tagBytes })
  if (associated) decipher.setAAD(associated)
  decipher.setAuthTag(message.subarray(-tagBytes))
  const plaintext = decipher.update(message.subarray(0, -tagBytes))
  try {
    decipher.final()
  } catch {
    throw new DamagedError('encrypted data is damaged, or belongs to another key')
  }
  return plaintext
}

/** AES-256-GCM with the block's index as nonce: a key must never encrypt one index twice. Returns ciphertext and tag. */
export function encryptBlock(key: Key, index: number, plaintext: Uint8Array): [Buffer, Buffer] {
  return gcmEncrypt(key, nonceOf(index), plaintext)
}

export function decryptBlock(key: Key, index: number, block: Uint8Array): Buffer {
  return gcmDecrypt(key, nonceOf(index), block)
}

export const slotOverheadBytes = nonceBytes + tagBytes

/** For a place that may be written again: a random nonce, and the index as associated data. Nonce, ciphertext, tag. */
export function encryptSlot(key: Key, index: number, plaintext: Uint8Array, random: Random): Uint8Array[] {
  const nonce = random(nonceBytes)
  return [nonce, ...gcmEncrypt(key, nonce, plaintext, nonceOf(index))]
}

export function decryptSlot(key: Key, index: number, slot: Uint8Array): Buffer {
  return gcmDecrypt(key, slot.subarray(0, nonceBytes), slot.subarray(nonceBytes), nonceOf(index))
}

/** Encrypts one message under a key of its own, drawn from `key`, the label and a fresh salt: salt ‖ ciphertext ‖ tag. */
export function encrypt(key: Uint8Array, label: string, plaintext: Uint8Array, random: Random): Uint8Array {
  const salt = random(saltBytes)
  return concat([salt, ...encryptBlock(deriveKey(key, label, salt), 0, plaintext)])
}

export function decrypt(key: Uint8Array, label: string, message: Uint8Array): Uint8Array {
  return decryptBlock(deriveKey(key, label, message.subarray(0, saltBytes)), 0, message.subarray(saltBytes))
}
