import { createECDH, createPublicKey, type ECDH, type JsonWebKey, type KeyObject } from 'node:crypto'
import { compare } from 'uint8arrays/compare'
import { toString as toText } from 'uint8arrays/to-string'
import { fromHex } from '../bytes.ts'
import { DeniedError } from '../errors.ts'
import { deriveKey } from '../hash.ts'
import { algorithms, type HashName, hexCode, join, Reader, sized, tpmHash, u16, u32 } from './wire.ts'

/** TPMA_OBJECT. */
export const attributes = {
  fixedTPM: 0x2,
  fixedParent: 0x10,
  sensitiveDataOrigin: 0x20,
  userWithAuth: 0x40,
  adminWithPolicy: 0x80,
  noDA: 0x400,
  restricted: 0x1_0000,
  decrypt: 0x2_0000,
  sign: 0x4_0000,
} as const
export type Attribute = keyof typeof attributes

const p256 = 3
const curves = new Map([
  [p256, { crv: 'P-256', coordinateBytes: 32 }],
  [4, { crv: 'P-384', coordinateBytes: 48 }],
])
const minRsaBits = 2048

export interface PublicArea {
  nameHash: HashName
  attributes: number
  /** The size of the AES-CFB key with which a storage key protects its children. */
  aesBits: number | undefined
  key: KeyObject
}

/** A number's bytes at a fixed width: a TPM may leave out leading zeros. */
export function padded(value: Uint8Array, length: number): Buffer {
  return join(Buffer.alloc(Math.max(0, length - value.length)), value)
}

function readKey(reader: Reader, type: number): JsonWebKey {
  if (type === algorithms.rsa) {
    reader.u16()
    const e = u32(reader.u32() || 65_537).filter((_, at, all) => all.subarray(0, at + 1).some(Boolean))
    return { kty: 'RSA', e: toText(e, 'base64url'), n: toText(reader.sized(), 'base64url') }
  }
  const id = reader.u16()
  const curve = curves.get(id)
  if (!curve) throw reader.malformed(`its curve, ${hexCode(id)}, is neither P-256 nor P-384`)
  if (reader.u16() !== algorithms.null) reader.u16()
  const coordinate = () => toText(padded(reader.sized(), curve.coordinateBytes), 'base64url')
  return { kty: 'EC', crv: curve.crv, x: coordinate(), y: coordinate() }
}

/** Reads the TPMT_PUBLIC of an RSA or ECC key. */
export function parsePublicArea(bytes: Uint8Array, what: string): PublicArea {
  const reader = new Reader(bytes, what)
  const type = reader.u16()
  if (type !== algorithms.rsa && type !== algorithms.ecc) throw reader.malformed('it is neither an RSA nor an ECC key')
  const nameHash = reader.hashName()
  const flags = reader.u32()
  reader.sized()
  const cipher = reader.u16()
  const [bits, mode] = cipher === algorithms.null ? [] : [reader.u16(), reader.u16()]
  if (reader.u16() !== algorithms.null) reader.u16()
  const jwk = readKey(reader, type)
  reader.end()
  const aesBits = cipher === algorithms.aes && mode === algorithms.cfb ? bits : undefined
  try {
    return { nameHash, attributes: flags, aesBits, key: createPublicKey({ key: jwk, format: 'jwk' }) }
  } catch {
    throw reader.malformed('it holds no valid public key')
  }
}

/** The Name by which a TPM knows an object or an NV index: a hash of its whole public area. */
export function nameOf(publicArea: Uint8Array, nameHash: HashName = 'sha256'): Buffer {
  return join(u16(algorithms[nameHash]), tpmHash(nameHash, publicArea))
}

export function describeKey(key: KeyObject): string {
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {}
  if (modulusLength) return `RSA-${modulusLength}`
  return { prime256v1: 'P-256', secp384r1: 'P-384' }[namedCurve ?? ''] ?? namedCurve ?? `${key.asymmetricKeyType}`
}

export function checkStrength({ key, nameHash }: PublicArea, what: string): void {
  if (nameHash === 'sha1') throw new DeniedError(`${what} is named with SHA-1, which is too weak`)
  if ((key.asymmetricKeyDetails?.modulusLength ?? minRsaBits) < minRsaBits) {
    throw new DeniedError(`${what} is ${describeKey(key)}, and at least ${minRsaBits} bits are needed`)
  }
}

/** A key with these attributes was made inside its TPM, cannot leave it, and signs no quote that the TPM did not make. */
export function checkAttestationKey(publicArea: Uint8Array): PublicArea {
  const what = 'the attestation key'
  const area = parsePublicArea(publicArea, what)
  const needed: Attribute[] = ['fixedTPM', 'fixedParent', 'sensitiveDataOrigin', 'restricted', 'sign']
  const missing = needed.filter((name) => !(area.attributes & attributes[name]))
  if (missing.length > 0) throw new DeniedError(`${what} lacks these attributes: ${missing.join(', ')}`)
  if (area.attributes & attributes.decrypt) throw new DeniedError(`${what} can decrypt, and must only sign`)
  checkStrength(area, what)
  return area
}

/** The start of a TPMT_PUBLIC that is named with SHA-256. */
export function areaHeader(type: number, flags: readonly Attribute[], policy: Uint8Array = join()): Buffer {
  const mask = flags.reduce((all, name) => all | attributes[name], 0)
  return join(u16(type, algorithms.sha256), u32(mask), sized(policy))
}

/** The end of a P-256 key's TPMT_PUBLIC, from its curve on. */
export function p256Point(x: Uint8Array, y: Uint8Array): Buffer {
  return join(u16(p256, algorithms.null), sized(x), sized(y))
}

/** A P-256 key pair from a seed, by rejection sampling: one draw in 2^32 is not below the group's order. */
export function deriveP256(seed: Uint8Array, label: string): ECDH {
  const order = fromHex('ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551')
  for (let draw = 0; ; draw++) {
    const scalar = deriveKey(seed, label, draw)
    if (compare(order, scalar) <= 0) continue
    const pair = createECDH('prime256v1')
    pair.setPrivateKey(scalar)
    return pair
  }
}
