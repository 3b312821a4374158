import type { KeyObject } from 'node:crypto'

// Stands in for node:crypto in crypto/signature.ts. A signature is the digest and the public key, so it fits one message
// and one signer. Anyone could make it, but the simulator's liars sign only with their own keys.

export { createPrivateKey, createPublicKey } from 'node:crypto'

const publicKeys = new WeakMap<KeyObject, Buffer>()

export function sign(_: null, digest: Uint8Array, key: KeyObject): Buffer {
  const publicKey = publicKeys.get(key) ?? Buffer.from(key.export({ format: 'jwk' }).x ?? '', 'base64url')
  publicKeys.set(key, publicKey)
  return Buffer.concat([digest, publicKey])
}

export function verify(_: null, digest: Uint8Array, key: KeyObject, signature: Uint8Array): boolean {
  return sign(null, digest, key).equals(signature)
}
