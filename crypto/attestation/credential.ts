// TPM2_MakeCredential without a TPM: TPM 2.0 Library Specification, Part 1, "Credential Protection".
import { constants, createCipheriv, createHmac, type KeyObject, publicEncrypt } from 'node:crypto'
import { utf8 } from '../bytes.ts'
import { DeniedError, InvalidError } from '../errors.ts'
import type { Random } from '../random.ts'
import type { Credential } from './evidence.ts'
import { checkAttestationKey, checkStrength, deriveP256, describeKey, nameOf, parsePublicArea } from './public-area.ts'
import { join, sized, tpmHash, u32 } from './wire.ts'

const maxSecretBytes = 32
const identityLabel = utf8('IDENTITY\0')

const hmac = (key: Uint8Array, ...parts: Uint8Array[]) =>
  createHmac('sha256', key)
    .update(join(...parts))
    .digest()

/** KDFa, for keys that fit in one block. */
function kdfA(seed: Uint8Array, label: string, context: Uint8Array, bits: number): Uint8Array {
  return hmac(seed, u32(1), utf8(`${label}\0`), context, u32(bits)).subarray(0, bits / 8)
}

/** A seed that only the holder of `key` can recover: by RSA-OAEP, or by one-pass ECDH and KDFe. */
function shareSeed(key: KeyObject, random: Random): { seed: Uint8Array; encryptedSeed: Uint8Array } {
  if (key.asymmetricKeyType === 'rsa') {
    const seed = random(32)
    const oaep = { key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha256', oaepLabel: identityLabel }
    return { seed, encryptedSeed: publicEncrypt(oaep, seed) }
  }
  const theirs = key.export({ format: 'der', type: 'spki' }).subarray(-65)
  const pair = deriveP256(random(32), 'credential key')
  const ours = pair.getPublicKey()
  const [x, y] = [ours.subarray(1, 33), ours.subarray(33)]
  const seed = tpmHash('sha256', u32(1), pair.computeSecret(theirs), identityLabel, x, theirs.subarray(1, 33))
  return { seed, encryptedSeed: join(sized(x), sized(y)) }
}

/** Wraps `secret` for the TPM that holds both keys, once it has checked that the attestation key is fit to be one. */
export function makeCredential(
  endorsementKey: Uint8Array,
  attestationKey: Uint8Array,
  secret: Uint8Array,
  random: Random,
): Credential {
  if (secret.length > maxSecretBytes) throw new InvalidError(`a credential holds at most ${maxSecretBytes} bytes`)
  const what = 'the endorsement key'
  const area = parsePublicArea(endorsementKey, what)
  checkStrength(area, what)
  if (area.nameHash !== 'sha256' || area.aesBits !== 128 || !['RSA-2048', 'P-256'].includes(describeKey(area.key))) {
    throw new DeniedError(`${what} follows neither of the standard templates for RSA-2048 and P-256`)
  }
  const name = nameOf(attestationKey, checkAttestationKey(attestationKey).nameHash)
  const { seed, encryptedSeed } = shareSeed(area.key, random)
  const cipher = createCipheriv('aes-128-cfb', kdfA(seed, 'STORAGE', name, 128), Buffer.alloc(16))
  const encrypted = join(cipher.update(sized(secret)), cipher.final())
  return { blob: join(sized(hmac(kdfA(seed, 'INTEGRITY', join(), 256), encrypted, name)), encrypted), encryptedSeed }
}
