import type { KeyObject } from 'node:crypto'
import { concat } from 'uint8arrays/concat'
import { fromString } from 'uint8arrays/from-string'
import { equalBytes } from '../../../crypto/bytes.ts'

// Stands in for node:crypto in crypto/signature.ts. A signature is the digest and the public key, so it fits one message
// and one signer. Anyone could make it, but the simulator's liars sign only with their own keys.

export { createPrivateKey, createPublicKey } from 'node:crypto'

const publicKeys = new WeakMap<KeyObject, Uint8Array>()

export function sign(_: null, digest: Uint8Array, key: KeyObject): Uint8Array {
  const publicKey = publicKeys.get(key) ?? fromString(key.export({ format: 'jwk' }).x ?? '', 'base64url')
  publicKeys.set(key, publicKey)
  return concat([digest, publicKey])
}

export function verify(_: null, digest: Uint8Array, key: KeyObject, signature: Uint8Array): boolean {
  return equalBytes(sign(null, digest, key), signature)
}
