import { createPrivateKey, createPublicKey } from 'node:crypto'
import { fromHex } from './bytes.ts'
import { deriveKey } from './hash.ts'
import type { SigningKey } from './signature.ts'

const pkcs8Prefix = fromHex('302e020100300506032b656e04220420')

export interface EncryptionKey {
  secretKey: Uint8Array
  publicKey: Uint8Array
}

/** The X25519 key that goes with an identity. Certificates carry its public half. */
export function encryptionKeyOf(identity: SigningKey): EncryptionKey {
  const secretKey = deriveKey(identity.exportSeed(), 'encryption key')
  const key = createPrivateKey({ key: Buffer.concat([pkcs8Prefix, secretKey]), format: 'der', type: 'pkcs8' })
  return { secretKey, publicKey: createPublicKey(key).export({ format: 'der', type: 'spki' }).subarray(-32) }
}
