import { compare } from 'uint8arrays/compare'
import * as z from 'zod'
import { InvalidError, present } from '../../crypto/errors.ts'
import { rootKeyOfUser, type UserId, userIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesOf, bytesUpTo, count } from '../../crypto/record.ts'
import { type Signed, SignedRecord, signatureSchema } from '../../crypto/signature.ts'
import { barRecord, committeeSchema } from '../log/entry.ts'
import { healModes } from '../log/plan.ts'

const maxNameChars = 128
/** The names that one user has held, with the present one. */
export const maxNames = 8
const maxRecordBytes = 16 * 1024
const maxSealedBytes = 1024

const canonical = (name: string) => name.normalize('NFKC').toLowerCase().normalize('NFKC').trim().replace(/\s+/g, ' ')
const printableName = new RegExp(`^[^\\p{Cc}\\p{Cs}\\p{Bidi_Control}]{1,${maxNameChars}}$`, 'u')

export const nameSchema = z
  .string()
  .regex(printableName, `expected 1 to ${maxNameChars} printable characters`)
  .refine((name) => name === canonical(name), 'expected a name in its canonical form')

/** An escrow's name as it is stored: case, spacing and Unicode form do not matter. */
export function escrowNameOf(typed: string): string {
  const { data } = nameSchema.safeParse(canonical(typed))
  if (!data) throw new InvalidError(`an escrow's name has from 1 to ${maxNameChars} printable characters`)
  return data
}

export const smallSignedSchema = z.object({ body: bytesUpTo(maxRecordBytes), signature: signatureSchema })

/** The root key countersigns the admission, so that neither a device nor a key server can put another in its place. */
export const keptAdmission = new SignedRecord(
  'kept admission',
  z.object({ user: userIdSchema, admission: smallSignedSchema }),
)

const dealSchema = committeeSchema.extend({
  user: userIdSchema,
  name: nameSchema,
  serial: count,
  /** From format 2 on: the log that says who has the shares, once the key servers have changed them. */
  log: vaultIdSchema.optional(),
})
export type EscrowDeal = z.infer<typeof dealSchema>

/** Goes with each share. It replaces no escrow, so a dealing that stops half way costs nothing. */
export const escrowDeal = new SignedRecord('escrow deal', dealSchema)

const cardSchema = dealSchema.extend({
  formerNames: z.array(nameSchema).max(maxNames - 1),
  sealed: bytesUpTo(maxSealedBytes),
  /** As in its log, so that the next escrow does not fall back to `any` unasked. */
  heal: z.enum(healModes).optional(),
})
export type EscrowCard = z.infer<typeof cardSchema>

/** Signed once every share is in place. It replaces the user's escrows of lower serial numbers. */
export const escrowCard = new SignedRecord('escrow card', cardSchema)

/** What `sealed` holds. */
export const escrowedSchema = z.object({ seed: bytesOf(32), admission: smallSignedSchema })

export const escrowKeyOf = ({ commitments }: EscrowDeal): Uint8Array => present(commitments[0])
export const byRootKey = ({ user }: { user: UserId }): Uint8Array => rootKeyOfUser(user)

/** A user's account is the newest record of each of these kinds. */
export const accountRecordSchema = z.object({
  kind: z.enum(['admission', 'bar', 'escrow']),
  signed: smallSignedSchema,
})
export type AccountRecord = z.infer<typeof accountRecordSchema>

export interface Ranked extends AccountRecord {
  user: UserId
  rank: number
}

/** Checks the root key's signature. */
export function openAccountRecord({ kind, signed }: AccountRecord): Ranked {
  if (kind === 'admission') return { kind, signed, user: keptAdmission.open(signed, byRootKey).user, rank: 0 }
  if (kind === 'bar') {
    const { user, generation } = barRecord.open(signed, byRootKey)
    return { kind, signed, user, rank: generation }
  }
  const { user, serial } = escrowCard.open(signed, byRootKey)
  return { kind, signed, user, rank: serial }
}

/** A total order, so that all key servers settle on one record in whatever order they hear of them. */
export function outranks(a: { rank: number; signed: Signed }, b: { rank: number; signed: Signed }): boolean {
  return a.rank === b.rank ? compare(a.signed.body, b.signed.body) > 0 : a.rank > b.rank
}
