// What a machine shows of its state, and what an authority approves.
import * as z from 'zod'
import { bytesOf, bytesUpTo, count, digest } from '../record.ts'

export const pcrCount = 24
export const imaPcr = 10
export const releasePcr = 15

export const maxBootLogBytes = 2 ** 20
export const maxImaListBytes = 8 * 2 ** 20
export const maxCertificateBytes = 8192
export const maxReleaseEvents = 64
export const maxEventsPerPcr = 1024
const maxAllowedFiles = 100_000
/** A peer can miss one retirement fewer than this and still open its seal in a state approved since. */
export const maxApprovals = 64
/** No encoded Evidence is longer. */
export const maxEvidenceBytes = maxBootLogBytes + maxImaListBytes + 2 ** 16

export const bankSchema = z.enum(['sha256', 'sha384'])
export type Bank = z.infer<typeof bankSchema>

const pcrIndex = count.max(pcrCount - 1)
const pcrDigest = bytesUpTo(48)
const ascending = (indices: number[]) => indices.every((index, at) => index > (indices[at - 1] ?? -1))
const byIndex = <T extends { index: number }>(pcr: z.ZodType<T>) =>
  z
    .array(pcr)
    .min(1)
    .max(pcrCount)
    .refine((pcrs) => ascending(pcrs.map(({ index }) => index)), 'expected each PCR once, in ascending order')

/** The PCRs that a policy has quoted. It includes `imaPcr` when the policy has an IMA allow-list. */
export const pcrSelectionSchema = z.object({ bank: bankSchema, indices: z.array(pcrIndex).min(1).max(pcrCount) })
export type PcrSelection = z.infer<typeof pcrSelectionSchema>

const pcrValueSchema = z.object({ index: pcrIndex, value: pcrDigest })
export type PcrValue = z.infer<typeof pcrValueSchema>

/** A key's TPMT_PUBLIC, as the TPM marshals it. Attestation and endorsement keys travel in this form. */
export const publicAreaSchema = bytesUpTo(1024)

/** `attest` is a TPMS_ATTEST and `signature` a TPMT_SIGNATURE. `pcrs` are the values whose digest it signs. */
const quoteSchema = z.object({
  attest: bytesUpTo(1024),
  signature: bytesUpTo(1024),
  bank: bankSchema,
  pcrs: byIndex(pcrValueSchema),
})
export type Quote = z.infer<typeof quoteSchema>

/** One measurement in `releasePcr`. The PCR covers the description as well as the digest. */
const releaseEventSchema = z.object({ description: z.string().max(200), digest })
export type ReleaseEvent = z.infer<typeof releaseEventSchema>
export const releaseLogSchema = z.array(releaseEventSchema).max(maxReleaseEvents)

export const evidenceSchema = z.object({
  quote: quoteSchema,
  releaseLog: releaseLogSchema,
  /** The firmware's TCG event log, as the kernel exports it. */
  bootLog: bytesUpTo(maxBootLogBytes).optional(),
  /** Linux's IMA list, binary or ASCII, read after the quote was taken. */
  imaList: bytesUpTo(maxImaListBytes).optional(),
})
export type Evidence = z.infer<typeof evidenceSchema>

/** PCR values under a name. `events` holds the digests that led to a value, so a refusal can name the first to differ. */
const machineStateSchema = z.object({
  name: z.string().min(1).max(100),
  bank: bankSchema,
  pcrs: byIndex(pcrValueSchema.extend({ events: z.array(pcrDigest).max(maxEventsPerPcr) })),
})
export type MachineState = z.infer<typeof machineStateSchema>

/** The public half of the authority's P-256 approval key: an uncompressed point. */
export const approvalKeySchema = bytesOf(65)

/**
 * A state with the signatures that let a TPM unseal in it. The era counts retirements, and is the seal's policy
 * reference: the policy holds the current one, which starts at 0. To retire a state, drop it, add one to the era and
 * approve the others again. There is a signature for earlier eras too, for peers that were away and have not re-sealed.
 */
export const approvedStateSchema = machineStateSchema.extend({
  /** `generation` is the released name of the era. */
  approvals: z.array(z.object({ generation: count, signature: bytesOf(64) })).max(maxApprovals),
})
export type ApprovedState = z.infer<typeof approvedStateSchema>

/** Every file in the quoted part of an IMA list must have one of `digests`, or a path under one of `ignoredFolders`. */
export const imaAllowListSchema = z.object({
  digests: z.array(bytesUpTo(64)).max(maxAllowedFiles),
  ignoredFolders: z.array(z.string().min(1).max(4096)).max(256),
  /** Accept entries for files that IMA could not measure, because they were open for writing. */
  allowViolations: z.boolean().optional(),
})
export type ImaAllowList = z.infer<typeof imaAllowListSchema>

/** The vendor's certificate, as the TPM stores it, and the key that it certifies. */
export const endorsementSchema = z.object({ certificate: bytesUpTo(maxCertificateBytes), publicArea: publicAreaSchema })
export type Endorsement = z.infer<typeof endorsementSchema>

/** A secret of up to 32 bytes that only the TPM holding both an endorsement key and an attestation key can recover. */
export const credentialSchema = z.object({ blob: bytesUpTo(256), encryptedSeed: bytesUpTo(512) })
export type Credential = z.infer<typeof credentialSchema>
