import * as z from 'zod'
import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { Random } from '../../crypto/random.ts'
import { bytesOf, count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey, signedSchema } from '../../crypto/signature.ts'
import { Armour } from './armour.ts'
import { addressesSchema, networkCardSchema } from './network-card.ts'
import { openFromAuthority, recoveryIdSchema } from './policy.ts'

const secretBytes = 32

const voucherSchema = z.object({
  /** The hash of the secret. The authority redeems each ID once. */
  id: digest,
  quotaBytes: count.optional(),
  /** Ends redemption only: the voucher admits a guest for good, so that an old invitation still serves `recover`. */
  expiresAtMs: count.optional(),
  /** That of the policy when the invitation was made. */
  recoveryId: recoveryIdSchema.optional(),
})

export type InvitationVoucher = z.infer<typeof voucherSchema>

const invitationVoucher = new SignedRecord('invitation token', voucherSchema)

export const invitationSchema = z.object({
  network: networkCardSchema,
  authorityAddresses: addressesSchema,
  /** The voucher, under its released name: the public part, which a guest shows to peers. */
  token: signedSchema,
  /** Only the authority is shown this. */
  secret: bytesOf(secretBytes),
})

export type Invitation = z.infer<typeof invitationSchema>

export const invitationFile = new Armour('invitation', invitationSchema)

export type InvitationTerms = Pick<Invitation, 'network' | 'authorityAddresses'> & Omit<InvitationVoucher, 'id'>

const idOf = (secret: Uint8Array) => hash('invitation secret', secret)

export function makeInvitation(authority: SigningKey, terms: InvitationTerms, random: Random): Invitation {
  const { network, authorityAddresses, quotaBytes, expiresAtMs, recoveryId } = terms
  const secret = random(secretBytes)
  const voucher = invitationVoucher.sign(authority, { id: idOf(secret), quotaBytes, expiresAtMs, recoveryId })
  return { network, authorityAddresses, token: voucher, secret }
}

/** Admits a guest and can never be redeemed, since nobody knows a secret that has its ID. */
export function makeGuestToken(authority: SigningKey, random: Random): Signed {
  return invitationVoucher.sign(authority, { id: random(secretBytes) })
}

export function openInvitationVoucher(voucher: Signed, authorityKey: Uint8Array): InvitationVoucher {
  return openFromAuthority(invitationVoucher, voucher, authorityKey, 'the invitation')
}

/** The authority's check of a redemption. Whether the ID was used before is for the authority to remember. */
export function checkRedemption(
  { token: voucher, secret }: Pick<Invitation, 'token' | 'secret'>,
  authorityKey: Uint8Array,
  nowMs: number,
): InvitationVoucher {
  const opened = openInvitationVoucher(voucher, authorityKey)
  if (!equalBytes(opened.id, idOf(secret))) throw new DeniedError('the secret does not belong to the invitation')
  if ((opened.expiresAtMs ?? Infinity) <= nowMs) throw new DeniedError('the invitation has expired. Ask for a new one.')
  return opened
}
