import * as z from 'zod'
import { toHex } from '../../crypto/bytes.ts'
import { hash } from '../../crypto/hash.ts'
import { peerIdSchema, segmentIdSchema, userIdSchema, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesOf, bytesUpTo, count, digest, encodeRecord, newestFormat } from '../../crypto/record.ts'
import { SignedRecord, signatureSchema, signedSchema } from '../../crypto/signature.ts'
import { g2Bytes } from '../../crypto/threshold/formats.ts'
import { maxEntryBytes, maxEpochs, maxK, maxKeyServers, maxMembers, maxN, maxSegmentBytes } from '../limits.ts'
import { endorsementsSchema, orderSchema, planSchema } from './plan.ts'

/** The last time that a Date holds. A delay added to it is still a safe integer. */
const maxTimeMs = 8.64e15

export const pointSchema = z.int().min(0).max(255)
export const proposerSchema = z.string().regex(/^[0-9a-f]{16}$/)

export const settingsSchema = z.object({
  k: z.int().min(1).max(maxK),
  n: z.int().min(1).max(maxN),
  coding: z.enum(['independent', 'relayed']),
  /** The capsule's v and u. */
  fanout: z.int().min(1).max(maxN),
  ask: z.int().min(1).max(maxN),
  publicAudit: z.boolean(),
})
export type Settings = z.infer<typeof settingsSchema>

/** A vault's key servers. Server i holds share i + 1, and the threshold is the number of commitments. */
export const committeeSchema = z.object({
  servers: z.array(peerIdSchema).min(1).max(maxKeyServers),
  commitments: z.array(bytesOf(g2Bytes)).min(1).max(maxKeyServers),
})
export type Committee = z.infer<typeof committeeSchema>

/** `generation` is absent while the shares are those that the owner dealt. */
export const seatedSchema = committeeSchema.extend({ generation: digest.optional() })
export type Seated = z.infer<typeof seatedSchema>

export const capsuleSchema = z.object({
  epoch: count,
  id: digest,
  ciphertextHashes: z.array(digest).min(1).max(maxKeyServers),
})
export type Capsule = z.infer<typeof capsuleSchema>

export const epochSchema = z.object({
  capsule: capsuleSchema,
  /** Tells the epoch's key from any other. */
  keyCheck: digest,
  /** Earlier epochs' keys, encrypted under this one. */
  earlierKeys: bytesUpTo(2 ** 20),
})

/** What the writer says of a segment. `root` is the Merkle root of its block hashes. */
export const segmentSchema = z.object({
  id: segmentIdSchema,
  epoch: count,
  k: z.int().min(1).max(maxK),
  size: z.int().min(1).max(maxSegmentBytes),
  root: digest,
})
export type Segment = z.infer<typeof segmentSchema>

export const holderSchema = z.object({ peer: peerIdSchema, point: pointSchema })
export type Holder = z.infer<typeof holderSchema>

export const receiptSchema = holderSchema.extend({ signature: signatureSchema })
export type Receipt = z.infer<typeof receiptSchema>

export const codewordReceiptSchema = z.object({ peer: peerIdSchema, signature: signatureSchema })
export type CodewordReceipt = z.infer<typeof codewordReceiptSchema>

const peers = z.array(peerIdSchema).max(maxN)

/** The holders that keep tags for public proofs, and the ID of the key that made the tags. */
const taggedSchema = z.object({ key: digest, peers })
export type Tagged = z.infer<typeof taggedSchema>

const storedSchema = z.object({
  segment: segmentSchema,
  receipts: z.array(receiptSchema).max(maxN),
  /** Audit tokens that the writer made, encrypted to the audit key. */
  tokens: bytesUpTo(2 ** 15).optional(),
  tagged: taggedSchema.optional(),
})
export type Stored = z.infer<typeof storedSchema>

/** The auditor and its audit key: the public half, and the secret half as the owner's device signcrypted it. */
export const delegationSchema = z.object({ peer: peerIdSchema, publicKey: bytesOf(32), grant: bytesUpTo(4096) })
export type Delegation = z.infer<typeof delegationSchema>

/** From entry `before` up to the rescue, an encrypted part counts only if one of these users or devices wrote it. */
export const rescueSchema = z.object({
  before: count,
  users: z.array(userIdSchema).max(maxMembers),
  devices: z.array(peerIdSchema).max(maxMembers),
})

const segments = z.array(segmentIdSchema)
const codewordReceipts = z.array(codewordReceiptSchema).max(maxN)
const action = <Type extends string, Shape extends z.ZodRawShape>(type: Type, shape: Shape) =>
  z.strictObject({ type: z.literal(type), ...shape })

const actionSchema = z.discriminatedUnion('type', [
  action('create', { settings: settingsSchema, keepMs: count, committee: committeeSchema }),
  action('member', { user: userIdSchema, role: z.enum(['reader', 'writer', 'none']) }),
  action('bar', { bar: signedSchema }),
  action('epoch', { epoch: epochSchema, receipts: codewordReceipts, committee: committeeSchema.optional() }),
  action('moveCodewords', { epoch: count, drop: peers, add: codewordReceipts }),
  action('abandon', { epoch: count }),
  action('rescue', rescueSchema.shape),
  action('keep', { keepMs: count }),
  action('delegate', { auditor: delegationSchema.optional() }),
  action('checkpoint', { stateHash: digest }),
  action('remove', {}),
  action('restore', {}),
  action('purge', {}),
  action('store', { stored: z.array(storedSchema), leaseMs: count }),
  action('renew', { segments, leaseMs: count }),
  action('refer', { segments }),
  action('retire', { segments }),
  action('condemn', { segments }),
  action('release', { segments }),
  action('void', { segments }),
  action('move', { segment: segmentIdSchema, drop: peers, add: z.array(receiptSchema).max(maxN) }),
  action('tag', { segment: segmentIdSchema, tagged: taggedSchema }),
  // From format 2 on.
  action('upgrade', { format: z.literal(newestFormat), wantsAuditor: z.boolean() }),
  action('order', { order: orderSchema }),
  action('code', settingsSchema.pick({ k: true, n: true }).shape),
  action('escrow', { serial: count }),
  action('heal', {
    plan: planSchema,
    consents: endorsementsSchema,
    shares: z.object({ commitments: committeeSchema.shape.commitments, receipts: endorsementsSchema }).optional(),
  }),
])
export type Action = z.infer<typeof actionSchema>
export type ActionOf<Type extends Action['type']> = Extract<Action, { type: Type }>

const bodySchema = z.strictObject({
  seq: count,
  /** The hash of the entry before. The first entry has random bytes here. */
  previous: digest,
  timeMs: count.max(maxTimeMs),
  author: peerIdSchema,
  /** The author's device certificate. An auditor or a key server has none. */
  certificate: signedSchema.optional(),
  /** The process that wrote the entry. It owns the next slot's first ballot. */
  proposer: proposerSchema,
  actions: z.array(actionSchema).max(4 * maxEpochs),
  /** The encrypted part travels beside the body, so that storage peers can follow the log without it. */
  secretHash: digest.optional(),
  /** The owner's root key, from the recovery code, lifts the safety delay for this one entry. */
  approval: signatureSchema.optional(),
})
export type EntryBody = z.infer<typeof bodySchema>

/** Its version is the vault's format, so a release that does not speak that says so. */
export const entryRecord = new SignedRecord('log entry', bodySchema, newestFormat)

export const entrySchema = z.object({ signed: signedSchema, secret: bytesUpTo(maxEntryBytes).optional() })
export type Entry = z.infer<typeof entrySchema>

export const entryHash = (entry: Entry) => hash('log entry', entry.signed.body)
export const secretHash = (secret: Uint8Array) => hash('entry secret', secret)
export const entryBytes = (entry: Entry) => entry.signed.body.length + (entry.secret?.length ?? 0)
export const vaultIdOf = (first: Entry): VaultId => vaultIdSchema.parse(toHex(entryHash(first)))

export const approvalLabel = 'entry approval'

/** What the root key signs. A key server shows an undecided entry to any member, so an approval must fit no other. */
export function approvalClaim({ previous, author, actions, secretHash }: Omit<EntryBody, 'approval'>): Uint8Array {
  return hash('approved entry', previous, author, encodeRecord(actions), secretHash ?? '')
}

/** A user's root key shuts out every device of a lower generation. */
export const barRecord = new SignedRecord('device bar', z.object({ user: userIdSchema, generation: count }))
