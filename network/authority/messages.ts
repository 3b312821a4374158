import * as z from 'zod'
import {
  credentialSchema,
  endorsementSchema,
  evidenceSchema,
  publicAreaSchema,
} from '../../crypto/attestation/evidence.ts'
import { hash } from '../../crypto/hash.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { bytesOf, count } from '../../crypto/record.ts'
import { type Signed, signedSchema } from '../../crypto/signature.ts'
import { clientPapersSchema } from '../membership/admission.ts'
import { Armour } from '../membership/armour.ts'
import { invitationSchema } from '../membership/invitation.ts'
import { addressesSchema, addressSchema, maxBootstrapAddresses } from '../membership/network-card.ts'

export const secretBytes = 32

// The daemon's configuration has the same bound.

/** Where the authority listens, and the key that it must prove there. */
export const contactSchema = z.object({ authorityKey: bytesOf(32), authorityAddresses: addressesSchema })
export type Contact = z.infer<typeof contactSchema>

/** Users know it as the enrolment token. */
const enrolmentVoucherSchema = contactSchema.extend({ secret: bytesOf(secretBytes) })
export type EnrolmentVoucher = z.infer<typeof enrolmentVoucherSchema>
export const enrolmentVoucherFile = new Armour('enrolment token', enrolmentVoucherSchema)

/** A known-good machine's quote of every PCR that a policy can name. The operator vouches for where it came from. */
export const stateReportSchema = z.object({ attestationKey: publicAreaSchema, evidence: evidenceSchema })
export type StateReport = z.infer<typeof stateReportSchema>
/** Room for the longest evidence in base32. */
const maxStateReportBytes = 16 * 2 ** 20
export const stateReportFile = new Armour('state report', stateReportSchema, maxStateReportBytes)
export const stateReportData = hash('state report')

const applicationSchema = z.object({
  /**
   * A new peer shows its voucher's secret, under this released name, and a client's device its papers. A peer that
   * renews is known by its connection.
   */
  token: bytesOf(secretBytes).optional(),
  papers: clientPapersSchema.optional(),
  /** That of a peer that renews, expired or not, for an authority that has lost its record of the peer. */
  certificate: signedSchema.optional(),
  endorsement: endorsementSchema,
  attestationKey: publicAreaSchema,
  encryptionKey: bytesOf(32),
  addresses: addressesSchema,
})
export type Application = z.infer<typeof applicationSchema>

export const challengeSchema = z.object({ credential: credentialSchema, policy: signedSchema })
export type Challenge = z.infer<typeof challengeSchema>

/** Only the TPM that activated the credential knows `secret`, so a quote over this proves both keys and the state. */
export const enrolmentQuoteData = (secret: Uint8Array, applicant: PeerId) => hash('enrolment quote', secret, applicant)

export const proofSchema = z.object({ secret: bytesOf(secretBytes), evidence: evidenceSchema })
export type Proof = z.infer<typeof proofSchema>

export const newsSchema = z.object({
  policy: signedSchema,
  bootstrap: z.array(addressSchema).max(maxBootstrapAddresses),
})
export type News = z.infer<typeof newsSchema>

export const grantSchema = newsSchema.extend({ certificate: signedSchema, issuedAtMs: count })
export type Grant = z.infer<typeof grantSchema>

/** What a peer says of itself. It fills invitations and status views, and decides nothing. */
export const checkInSchema = z.object({ addresses: addressesSchema, state: z.string().max(100).optional() })
export type CheckIn = z.infer<typeof checkInSchema>

/** The user is whoever asks: the connection is made with their root key. */
const redemptionSchema = invitationSchema.pick({ token: true, secret: true })
export type Redemption = z.infer<typeof redemptionSchema>

export const welcomeSchema = z.object({ admission: signedSchema, policy: signedSchema })
export type Welcome = z.infer<typeof welcomeSchema>

export const requestSchema = z.discriminatedUnion('ask', [
  z.object({ ask: z.literal('policy') }),
  z.object({ ask: z.literal('time') }),
  z.object({ ask: z.literal('certify'), application: applicationSchema }),
  z.object({ ask: z.literal('check in'), report: checkInSchema, certificate: signedSchema.optional() }),
  z.object({ ask: z.literal('redeem'), redemption: redemptionSchema }),
])
export type Request = z.infer<typeof requestSchema>

/** The authority as one caller sees it, over a connection or within a process. */
export interface Desk {
  policy(): Promise<Signed>
  /** By the clock that dates certificates, in milliseconds since 1970. */
  time(): Promise<number>
  certify(application: Application, prove: (challenge: Challenge) => Promise<Proof>): Promise<Grant>
  checkIn(report: CheckIn, certificate?: Signed): Promise<News>
  redeem(redemption: Redemption): Promise<Welcome>
}
