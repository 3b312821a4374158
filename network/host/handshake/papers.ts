import * as z from 'zod'
import { toHex } from '../../../crypto/bytes.ts'
import { DeniedError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Signed } from '../../../crypto/signature.ts'
import { checkClientPapers, checkGuestPass } from '../../membership/admission.ts'
import { checkStanding, openPeerCertificate, type PeerCertificate } from '../../membership/certificate.ts'
import { openInvitationVoucher } from '../../membership/invitation.ts'
import type { Policy } from '../../membership/policy.ts'
import type { Caller } from '../../transport.ts'
import { type Announced, certificateIn, openAnnouncement, paperSchema } from '../discovery/announcement.ts'

export const papersSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('peer'), announcement: paperSchema }),
  z.object({
    kind: z.literal('client'),
    admission: paperSchema,
    deviceCertificate: paperSchema,
    certificate: paperSchema.optional(),
  }),
  /** `token` is the released name of an invitation's voucher. */
  z.object({ kind: z.literal('invited'), token: paperSchema }),
  z.object({ kind: z.literal('vouched'), pass: paperSchema }),
  /** It comes to exchange policies, and gets no further. */
  z.object({ kind: z.literal('stranger') }),
])

/** What a host shows of who it is. */
export type Papers = z.infer<typeof papersSchema>

/** The holder of papers that are in order. */
export interface Party {
  caller: Caller
  /** Whose allowance its connections and requests count against. */
  tenant: string
  /** Present when it must show a quote. */
  certificate?: PeerCertificate
}

export function mustQuote(kind: Papers['kind'], policy: Policy): boolean {
  return kind === 'peer' || (kind === 'client' && policy.clients === 'attested')
}

export function openOwnCertificate(signed: Signed, holder: PeerId, authorityKey: Uint8Array): PeerCertificate {
  const certificate = openPeerCertificate(signed, authorityKey)
  if (certificate.peer !== holder) throw new DeniedError(`the certificate of ${certificate.name} is for another key`)
  return certificate
}

/** The announcement in a peer's papers, whatever the policy thinks of the peer. */
export function announcedBy(announcement: Signed, holder: PeerId, authorityKey: Uint8Array): Announced {
  const { roles, name } = openOwnCertificate(certificateIn(announcement), holder, authorityKey)
  if (roles.length === 0) throw new DeniedError(`the certificate of ${name} gives it no peer's role`)
  return openAnnouncement(announcement, authorityKey)
}

export function peerParty({ id, certificate }: Announced, policy: Policy, nowMs: number): Party {
  checkStanding(certificate, policy, nowMs)
  const { roles, encryptionKey } = certificate
  return { caller: { kind: 'peer', id, roles, encryptionKey }, tenant: id, certificate }
}

/** The party behind the papers of a client or a guest. `id` is the key that Noise has shown it to hold. */
export function visitorParty(
  papers: Exclude<Papers, { kind: 'peer' }>,
  id: PeerId,
  authorityKey: Uint8Array,
  policy: Policy,
  { nowMs, certificatesAtMs }: { nowMs: number; certificatesAtMs: number },
): Party {
  const guest = (host: string): Party => ({ caller: { kind: 'guest', id }, tenant: `guest of ${host}` })
  if (papers.kind === 'stranger') throw new DeniedError('it showed no papers')
  if (papers.kind === 'invited') return guest(toHex(openInvitationVoucher(papers.token, authorityKey).id))
  if (papers.kind === 'vouched') return guest(checkGuestPass(papers.pass, authorityKey, policy, nowMs).user)

  const { device, quotaBytes } = checkClientPapers(papers, authorityKey, policy)
  if (device.device !== id) throw new DeniedError('the device certificate is for another key')
  const party: Party = { caller: { kind: 'client', id, device, quotaBytes }, tenant: device.user }
  if (!mustQuote(papers.kind, policy)) return party
  if (!papers.certificate)
    throw new DeniedError('the policy asks clients for a quote, and this one has enrolled no TPM')
  const certificate = openOwnCertificate(papers.certificate, id, authorityKey)
  checkStanding(certificate, policy, certificatesAtMs)
  return { ...party, certificate }
}
