import { Aes256Gcm, CipherSuite, DhkemX25519HkdfSha256, HkdfSha256 } from '@hpke/core'
import { concat } from 'uint8arrays/concat'
import type { EncryptionKey } from '../encryption-key.ts'
import { DamagedError, InvalidError } from '../errors.ts'
import { hash, type Part } from '../hash.ts'
import type { Random } from '../random.ts'

// HPKE in authenticated mode (RFC 9180, section 5.1.3) with DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and AES-256-GCM.
// It convinces the recipient alone, who could have made the same message: where others must know the sender, sign too.

const suite = new CipherSuite({ kem: new DhkemX25519HkdfSha256(), kdf: new HkdfSha256(), aead: new Aes256Gcm() })
const ephemeralKeyBytes = 32

const bufferOf = (bytes: Uint8Array) => new Uint8Array(bytes).buffer
const importPublic = (key: Uint8Array) => suite.kem.deserializePublicKey(bufferOf(key))
const infoOf = (context: readonly Part[]) => hash('delegation', ...context)

async function importPair({ secretKey, publicKey }: EncryptionKey) {
  return {
    privateKey: await suite.kem.deserializePrivateKey(bufferOf(secretKey)),
    publicKey: await importPublic(publicKey),
  }
}

/**
 * Returns the ephemeral key, the ciphertext and the tag: 48 bytes more than the secret. `context` says what the secret
 * is for, such as ['audit key', vault], and the recipient must give the same.
 */
export async function signcrypt(
  parties: { sender: EncryptionKey; recipient: Uint8Array; context: readonly Part[] },
  secret: Uint8Array,
  random: Random,
): Promise<Uint8Array> {
  const ekm = bufferOf(random(ephemeralKeyBytes))
  const senderKey = await importPair(parties.sender)
  try {
    const recipientPublicKey = await importPublic(parties.recipient)
    const { enc, ct } = await suite.seal({ recipientPublicKey, senderKey, info: infoOf(parties.context), ekm }, secret)
    return concat([new Uint8Array(enc), new Uint8Array(ct)])
  } catch (cause) {
    throw new InvalidError("the recipient's encryption key is not a usable X25519 key", { cause })
  }
}

export async function unsigncrypt(
  parties: { sender: Uint8Array; recipient: EncryptionKey; context: readonly Part[] },
  message: Uint8Array,
): Promise<Uint8Array> {
  const recipientKey = await importPair(parties.recipient)
  try {
    const senderPublicKey = await importPublic(parties.sender)
    const enc = bufferOf(message.subarray(0, ephemeralKeyBytes))
    const params = { recipientKey, senderPublicKey, enc, info: infoOf(parties.context) }
    return new Uint8Array(await suite.open(params, bufferOf(message.subarray(ephemeralKeyBytes))))
  } catch (cause) {
    throw new DamagedError('the delegated secret is damaged, or has another sender, recipient or purpose', { cause })
  }
}
