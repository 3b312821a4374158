import * as z from 'zod'
import { publicAreaSchema } from '../../crypto/attestation/evidence.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { peerIdSchema } from '../../crypto/ids.ts'
import { bytesOf, count } from '../../crypto/record.ts'
import { type Signed, SignedRecord } from '../../crypto/signature.ts'
import { roles } from '../transport.ts'
import { openFromAuthority, type Policy } from './policy.ts'

/** A peer's name or zone. It is safe to print. */
export const labelSchema = z.string().regex(/^[^\p{C}\p{Zl}\p{Zp}]{1,64}$/u, 'expected 1 to 64 printable characters')

const peerCertificateSchema = z.object({
  peer: peerIdSchema,
  name: labelSchema,
  /** Empty for a client's device that enrolled its TPM for `clients: attested`. */
  roles: z.array(z.enum(roles)).max(roles.length),
  zone: labelSchema,
  /** The TPM's public area of the key that signs quotes. */
  attestationKey: publicAreaSchema,
  softwareTpm: z.boolean(),
  encryptionKey: bytesOf(32),
  expiresAtMs: count,
  /** It tells others how long the certificate lives, and decides nothing. */
  issuedAtMs: count.optional(),
})

export type PeerCertificate = z.infer<typeof peerCertificateSchema>

export const peerCertificate = new SignedRecord('peer certificate', peerCertificateSchema)

/** The time to judge a certificate by when its expiry is not to count. */
export const beforeAnyExpiry = 0

/** Throws DeniedError unless the policy accepts, at this time, a certificate whose signature is already checked. */
export function checkStanding(certificate: PeerCertificate, policy: Policy, nowMs: number): void {
  const { name, peer, expiresAtMs, softwareTpm } = certificate
  if (policy.revokedPeers.includes(peer)) throw new DeniedError(`the certificate of ${name} is revoked`)
  if (expiresAtMs <= nowMs) {
    throw new DeniedError(`the certificate of ${name} expired at ${new Date(expiresAtMs).toISOString()}`)
  }
  if (softwareTpm && !policy.softwareTpms) {
    throw new DeniedError(`${name} has a software TPM, and the policy allows none`)
  }
}

export function openPeerCertificate(signed: Signed, authorityKey: Uint8Array): PeerCertificate {
  return openFromAuthority(peerCertificate, signed, authorityKey, 'the certificate')
}
