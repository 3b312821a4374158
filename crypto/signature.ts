import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto'
import { toString as toText } from 'uint8arrays/to-string'
import * as z from 'zod'
import { fromHex, toHex } from './bytes.ts'
import { DeniedError } from './errors.ts'
import { hash } from './hash.ts'
import { bytesOf, bytesUpTo, decodeRecord, encodeInVersion } from './record.ts'

const pkcs8Prefix = fromHex('302e020100300506032b657004220420')
const maxCachedKeys = 1024
const maxRememberedSignatures = 2048
const maxSignedBytes = 16 * 2 ** 20

/** An Ed25519 key. It signs the labelled hash of a message, so a signature made for one use fits no other. */
export class SigningKey {
  readonly publicKey: Uint8Array
  readonly #seed: Uint8Array
  readonly #key: KeyObject

  constructor(seed: Uint8Array) {
    this.#seed = seed
    this.#key = createPrivateKey({ key: Buffer.concat([pkcs8Prefix, seed]), format: 'der', type: 'pkcs8' })
    this.publicKey = createPublicKey(this.#key).export({ format: 'der', type: 'spki' }).subarray(-32)
  }

  /** The secret. A method, so that printing a key does not show it. */
  exportSeed(): Uint8Array {
    return this.#seed
  }

  sign(label: string, message: Uint8Array): Uint8Array {
    return sign(null, hash(`signed ${label}`, message), this.#key)
  }
}

const importedKeys = new Map<string, KeyObject>()

function importKey(publicKey: Uint8Array): KeyObject {
  const name = toHex(publicKey)
  let key = importedKeys.get(name)
  if (!key) {
    const x = toText(publicKey, 'base64url')
    key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
    if (importedKeys.size >= maxCachedKeys) importedKeys.clear()
    importedKeys.set(name, key)
  }
  return key
}

/** A host meets most signatures twice: when an entry is proposed, and when it is decided. */
const verified = new Set<string>()

export function verifies(publicKey: Uint8Array, label: string, message: Uint8Array, signature: Uint8Array): boolean {
  if (publicKey.length !== 32 || signature.length !== 64) return false
  const digest = hash(`signed ${label}`, message)
  // On every signature, and `uint8arrays` takes eight times as long over Latin-1.
  const name = Buffer.concat([publicKey, digest, signature]).toString('latin1')
  if (verified.has(name)) return true
  if (!verify(null, digest, importKey(publicKey), signature)) return false
  if (verified.size >= maxRememberedSignatures) verified.clear()
  verified.add(name)
  return true
}

export const signatureSchema = bytesOf(64)
export const signedSchema = z.object({ body: bytesUpTo(maxSignedBytes), signature: signatureSchema })

/** A record as it was sent, with a signature over exactly those bytes. */
export type Signed = z.infer<typeof signedSchema>

/** One kind of signed record: its label, which also names it in errors, and its schema. */
export class SignedRecord<T> {
  readonly #label: string
  readonly #schema: z.ZodType<T>
  readonly #newestVersion: number

  constructor(label: string, schema: z.ZodType<T>, newestVersion = 1) {
    this.#newestVersion = newestVersion
    this.#label = label
    this.#schema = schema
  }

  sign(key: SigningKey, value: T, version = this.#newestVersion): Signed {
    const body = encodeInVersion(version, value)
    return { body, signature: key.sign(this.#label, body) }
  }

  /** Checks the signature and returns the value. The signer's key may be one that the record itself names. */
  open(signed: Signed, signer: Uint8Array | ((value: T) => Uint8Array)): T {
    const value = this.peek(signed)
    const publicKey = typeof signer === 'function' ? signer(value) : signer
    if (!verifies(publicKey, this.#label, signed.body, signed.signature)) {
      throw new DeniedError(`the ${this.#label} does not carry the right signature`)
    }
    return value
  }

  /** The value with its signature unchecked: for records that were checked before they were stored. */
  peek(signed: Signed): T {
    return decodeRecord(this.#schema, signed.body, `the ${this.#label}`, this.#newestVersion)
  }
}
