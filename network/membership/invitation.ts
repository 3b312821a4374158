import * as z from 'zod'
import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { Random } from '../../crypto/random.ts'
import { bytesOf, count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey, signedSchema } from '../../crypto/signature.ts'
import { Armour } from './armour.ts'
import { addressesSchema, networkCardSchema } from './network-card.ts'
import { openFromAuthority } from './policy.ts'

const secretBytes = 32

const tokenSchema = z.object({
  /** The hash of the secret. The authority redeems each ID once. */
  id: digest,
  quotaBytes: count.optional(),
  /** Ends redemption only: the token admits a guest for good, so that an old invitation still serves `recover`. */
  expiresAtMs: count.optional(),
})

export type InvitationToken = z.infer<typeof tokenSchema>

const invitationToken = new SignedRecord('invitation token', tokenSchema)

export const invitationSchema = z.object({
  network: networkCardSchema,
  authorityAddresses: addressesSchema,
  /** The public part, which a guest shows to peers. */
  token: signedSchema,
  /** Only the authority is shown this. */
  secret: bytesOf(secretBytes),
})

export type Invitation = z.infer<typeof invitationSchema>

export const invitationFile = new Armour('invitation', invitationSchema)

export type InvitationTerms = Pick<Invitation, 'network' | 'authorityAddresses'> & Omit<InvitationToken, 'id'>

const idOf = (secret: Uint8Array) => hash('invitation secret', secret)

export function makeInvitation(authority: SigningKey, terms: InvitationTerms, random: Random): Invitation {
  const { network, authorityAddresses, quotaBytes, expiresAtMs } = terms
  const secret = random(secretBytes)
  const token = invitationToken.sign(authority, { id: idOf(secret), quotaBytes, expiresAtMs })
  return { network, authorityAddresses, token, secret }
}

export function openInvitationToken(token: Signed, authorityKey: Uint8Array): InvitationToken {
  return openFromAuthority(invitationToken, token, authorityKey, 'the invitation')
}

/** The authority's check of a redemption. Whether the ID was used before is for the authority to remember. */
export function checkRedemption(
  { token, secret }: Pick<Invitation, 'token' | 'secret'>,
  authorityKey: Uint8Array,
  nowMs: number,
): InvitationToken {
  const opened = openInvitationToken(token, authorityKey)
  if (!equalBytes(opened.id, idOf(secret))) throw new DeniedError('the secret does not belong to the invitation')
  if ((opened.expiresAtMs ?? Infinity) <= nowMs) throw new DeniedError('the invitation has expired. Ask for a new one.')
  return opened
}
