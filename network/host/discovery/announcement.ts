import * as z from 'zod'
import { type PeerId, publicKeyOfPeer } from '../../../crypto/ids.ts'
import { bytesUpTo, count } from '../../../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey, signedSchema } from '../../../crypto/signature.ts'
import {
  labelSchema,
  openPeerCertificate,
  type PeerCertificate,
  peerCertificate,
} from '../../membership/certificate.ts'
import { addressesSchema } from '../../membership/network-card.ts'

/** Certificates, admissions, passes and announcements: all but a policy are this small. */
export const paperSchema = signedSchema.extend({ body: bytesUpTo(12 * 1024) })

const announcementSchema = z.object({
  certificate: paperSchema,
  /** Without the final `/p2p/PEER`. */
  addresses: addressesSchema,
  freeBytes: count,
  /** These three are absent from a peer that speaks format 1 alone. */
  usedBytes: count.optional(),
  format: count.optional(),
  release: labelSchema.optional(),
  /** It rises with each announcement of a peer, whatever the peer's clock does. */
  issuedAtMs: count,
})

export type Announcement = z.infer<typeof announcementSchema>

const announcementRecord = new SignedRecord('announcement', announcementSchema)

/** An announcement, opened. */
export interface Announced extends Omit<Announcement, 'certificate'> {
  id: PeerId
  certificate: PeerCertificate
  signed: Signed
}

export function signAnnouncement(identity: SigningKey, announcement: Announcement): Announced {
  return peekAnnouncement(announcementRecord.sign(identity, announcement))
}

/** Checks both signatures: the authority's on the certificate, and that of the peer it names on the rest. */
export function openAnnouncement(signed: Signed, authorityKey: Uint8Array): Announced {
  const certificate = openPeerCertificate(announcementRecord.peek(signed).certificate, authorityKey)
  const announcement = announcementRecord.open(signed, publicKeyOfPeer(certificate.peer))
  return { ...announcement, id: certificate.peer, certificate, signed }
}

export function peekAnnouncement(signed: Signed): Announced {
  const announcement = announcementRecord.peek(signed)
  const certificate = peerCertificate.peek(announcement.certificate)
  return { ...announcement, id: certificate.peer, certificate, signed }
}

export function certificateIn(signed: Signed): Signed {
  return announcementRecord.peek(signed).certificate
}
