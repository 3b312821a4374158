import { concat } from 'uint8arrays/concat'
import { equals } from 'uint8arrays/equals'
import { fromString } from 'uint8arrays/from-string'
import { toString as toText } from 'uint8arrays/to-string'
import * as z from 'zod'
import { fromHex } from './bytes.ts'
import { InvalidError } from './errors.ts'

// An identity multihash around libp2p's protobuf for an Ed25519 key: the ID holds the key itself.
const peerIdPrefix = fromHex('002408011220')
const userIdPrefix = 'user-'
const maxKnownKeys = 1024

/** A libp2p peer ID with an Ed25519 key. It names a peer, or a client's device. */
export const peerIdSchema = z
  .string()
  .regex(/^12D3KooW[1-9A-HJ-NP-Za-km-z]{44}$/, 'expected a peer ID')
  .brand<'PeerId'>()
export type PeerId = z.infer<typeof peerIdSchema>

/** A user's public root key. The last character holds one bit, so each key has one spelling. */
export const userIdSchema = z
  .string()
  .regex(/^user-[a-z2-7]{51}[aq]$/, 'expected a user ID as `strew whoami` prints it')
  .brand<'UserId'>()
export type UserId = z.infer<typeof userIdSchema>

const hexOf = (bytes: number) => z.string().regex(new RegExp(`^[0-9a-f]{${2 * bytes}}$`), `expected ${bytes} hex bytes`)

export const vaultIdSchema = hexOf(32).brand<'VaultId'>()
export type VaultId = z.infer<typeof vaultIdSchema>

export const segmentIdSchema = hexOf(16).brand<'SegmentId'>()
export type SegmentId = z.infer<typeof segmentIdSchema>

export function peerIdOf(publicKey: Uint8Array): PeerId {
  return peerIdSchema.parse(toText(concat([peerIdPrefix, publicKey]), 'base58btc'))
}

/** Each vote names its key server by ID, and Base58 is slow to read. */
const knownKeys = new Map<PeerId, Uint8Array>()

export function publicKeyOfPeer(peer: PeerId): Uint8Array {
  const known = knownKeys.get(peer)
  if (known) return known.slice()
  const bytes = fromString(peer, 'base58btc')
  if (!equals(peerIdPrefix, bytes.subarray(0, -32))) throw new InvalidError(`${peer} holds no Ed25519 key`)
  if (knownKeys.size >= maxKnownKeys) knownKeys.clear()
  knownKeys.set(peer, new Uint8Array(bytes.subarray(-32)))
  return bytes.subarray(-32)
}

export function userIdOf(rootKey: Uint8Array): UserId {
  return userIdSchema.parse(userIdPrefix + toText(rootKey, 'base32'))
}

export function rootKeyOfUser(user: UserId): Uint8Array {
  return fromString(user.slice(userIdPrefix.length), 'base32')
}
