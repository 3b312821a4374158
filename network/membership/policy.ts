import * as z from 'zod'
import {
  approvalKeySchema,
  approvedStateSchema,
  imaAllowListSchema,
  maxCertificateBytes,
  pcrSelectionSchema,
} from '../../crypto/attestation/evidence.ts'
import { DeniedError, InvalidError } from '../../crypto/errors.ts'
import { peerIdSchema, userIdSchema } from '../../crypto/ids.ts'
import { bytesOf, bytesUpTo, count } from '../../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey, signedSchema } from '../../crypto/signature.ts'
import { formatSize } from '../../platform/quantities.ts'
import type { Timings } from '../surroundings.ts'
import { addressesSchema } from './network-card.ts'

export const maxPolicyBytes = 8 * 2 ** 20
const maxVendorRoots = 512
const maxApprovedStates = 256
const maxReissued = 4096
const maxRevocations = 50_000
/** Shorter periods would keep a TPM, or the network, busy with nothing else. */
export const minPeriodMs = 100

export const recoveryIdBytes = 16
export const recoveryIdSchema = bytesOf(recoveryIdBytes)

const period = count.min(minPeriodMs)

const timingsSchema: z.ZodType<Timings> = z.object({
  auditEveryMs: period,
  repairGraceMs: count,
  uploadLeaseMs: period,
  attestEveryMs: period,
  sharesEveryMs: period.optional(),
  balanceBytesPerSecond: count.optional(),
})

const policySchema = z.object({
  /** From 1. A host never goes back to a lower number. */
  number: count.min(1),
  /** The DER certificates that endorsement certificates must chain to. */
  vendorRoots: z.array(bytesUpTo(maxCertificateBytes)).max(maxVendorRoots),
  softwareTpms: z.boolean(),
  selection: pcrSelectionSchema,
  states: z.array(approvedStateSchema).max(maxApprovedStates),
  approvalKey: approvalKeySchema,
  /** The seals' era, under its released name. It rises when a state is retired. */
  generation: count,
  imaAllowList: imaAllowListSchema.optional(),
  /** Peers, and single devices of users. */
  revokedPeers: z.array(peerIdSchema).max(maxRevocations),
  revokedUsers: z.array(userIdSchema).max(maxRevocations),
  /** Those that the authority signed again to add a role, one for each such peer. */
  certificates: z.array(signedSchema).max(maxReissued).optional(),
  clients: z.enum(['admitted', 'attested']),
  timings: timingsSchema,
  /** Set when the authority was last rebuilt. It redeems only invitations with this ID, and hosts look for it here. */
  recovery: z.object({ id: recoveryIdSchema, authorityAddresses: addressesSchema }).optional(),
})

export type Policy = z.infer<typeof policySchema>

const policyRecord = new SignedRecord('policy', policySchema)

/** Throws InvalidError rather than sign a policy that hosts would refuse. */
export function signPolicy(authority: SigningKey, policy: Policy): Signed {
  const signed = policyRecord.sign(authority, policy)
  openPolicy(signed, authority.publicKey)
  return signed
}

export function openPolicy(signed: Signed, authorityKey: Uint8Array): Policy {
  if (signed.body.length > maxPolicyBytes) {
    throw new InvalidError(`the policy is over ${formatSize(maxPolicyBytes)}. Retire states that no peer is in.`)
  }
  return openFromAuthority(policyRecord, signed, authorityKey, 'the policy')
}

/** A recovered authority may be somewhere else than a host was first told. */
export function currentContact<T extends { authorityAddresses: string[] }>(contact: T, { recovery }: Policy): T {
  return { ...contact, authorityAddresses: recovery?.authorityAddresses ?? contact.authorityAddresses }
}

export function openFromAuthority<T>(
  record: SignedRecord<T>,
  signed: Signed,
  authorityKey: Uint8Array,
  what: string,
): T {
  try {
    return record.open(signed, authorityKey)
  } catch (error) {
    throw error instanceof DeniedError ? new DeniedError(`${what} is from another authority`) : error
  }
}
