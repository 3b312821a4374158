import * as z from 'zod'
import { peerIdSchema, type UserId, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { signatureSchema, signedSchema } from '../../crypto/signature.ts'
import { method } from '../../network/rpc.ts'
import { maxKeyServers } from '../limits.ts'
import { ballotSchema, decidedSchema, decisionSchema, promiseSchema, voteSchema } from './ballots.ts'
import { entrySchema } from './entry.ts'
import type { VaultState } from './state.ts'

export const maxPageEntries = 500
export const maxPageBytes = 2 * 2 ** 20
export const maxListedVaults = 10_000

/** Provider records under these topics lead to key servers. */
export const vaultTopic = (vault: VaultId) => `vault/${vault}`
export const userTopic = (user: UserId) => `user/${user}`

/** Names a vault to a peer that may not know it yet: with its key servers, and the last entry that the caller has. */
export const addressedSchema = z.object({
  vault: vaultIdSchema,
  servers: z.array(peerIdSchema).max(maxKeyServers),
  seq: count,
})
export type Addressed = z.infer<typeof addressedSchema>

export function addressOf({ id, committee, head }: VaultState): Addressed {
  return { vault: id, servers: committee.servers, seq: head.seq }
}

const slot = z.object({ vault: vaultIdSchema, seq: count })
const certified = z.object({ seq: count, hash: digest, decision: decisionSchema })

/** `moved`: the slot is decided. `behind`: the server lacks the entry before it. */
const turnedDown = [
  z.object({ status: z.literal('outbid'), round: count }),
  z.object({ status: z.literal('moved') }),
  z.object({ status: z.literal('behind') }),
] as const

/** What an acceptor has promised and accepted for the slot after its head. */
export const slotStateSchema = z.object({
  promised: ballotSchema.optional(),
  accepted: z.object({ ballot: ballotSchema, entry: entrySchema }).optional(),
})
export type SlotState = z.infer<typeof slotStateSchema>

export const logMethods = {
  /** How far a server's log goes, and what it has accepted for the slot after that. */
  head: method(
    'log',
    'head',
    z.object({
      vault: vaultIdSchema,
      seq: count,
      /** That of the newest ruling that the caller has. */
      serial: count.optional(),
      /** From another of the vault's key servers, which may have forgotten its own promise. */
      withSlot: z.boolean().optional(),
    }),
    z.object({
      seq: count,
      /** The hash of the server's entry at the `seq` that was asked, or of its last if it has fewer. */
      hash: digest.optional(),
      accepted: z.boolean(),
      /** The entries that follow `seq`, if they are few and small. */
      entries: z.array(decidedSchema).max(maxPageEntries),
      /** The ruling for the server's branch, if it is newer than the caller's. */
      ruling: signedSchema.optional(),
      /** A later entry that the server has heard of from a witness, and lacks. */
      later: decidedSchema.optional(),
      /** Its folder was restored, and too few other servers have answered for it to know what it has forgotten. */
      unsure: z.boolean().optional(),
      slot: slotStateSchema.optional(),
      /** The last entry of a branch that it gave up for a ruling, and still keeps. */
      setAside: z.object({ seq: count, hash: digest }).optional(),
    }),
  ),
  read: method(
    'log',
    'read',
    z.object({
      vault: vaultIdSchema,
      from: count,
      limit: z.int().min(1).max(maxPageEntries),
      /** Reads the branch that the server gave up for a ruling, which it keeps for the safety delay. */
      setAside: z.boolean().optional(),
    }),
    z.object({ entries: z.array(decidedSchema).max(maxPageEntries) }),
  ),
  prepare: method(
    'log',
    'prepare',
    slot.extend({ ballot: ballotSchema }),
    z.discriminatedUnion('status', [
      z.object({ status: z.literal('promised'), promise: promiseSchema, entry: entrySchema.optional() }),
      ...turnedDown,
    ]),
  ),
  accept: method(
    'log',
    'accept',
    slot.extend({ ballot: ballotSchema, entry: entrySchema, promises: z.array(promiseSchema).max(maxKeyServers) }),
    z.discriminatedUnion('status', [z.object({ status: z.literal('accepted'), vote: voteSchema }), ...turnedDown]),
  ),
  /** Tells of a decision. The entry is left out for a server that voted for it. */
  learn: method(
    'log',
    'learn',
    slot.extend({ decision: decisionSchema, entry: entrySchema.optional() }),
    /** `hash` is that of the entry which it has in that slot. */
    z.object({ seq: count, hash: digest.optional() }),
  ),
  /** For one whom the server refuses: a decision gets the server's own for that slot, or its last if it has fewer. */
  compare: method('log', 'compare', certified.extend({ vault: vaultIdSchema }), certified),
  /**
   * Has a server take the branch that `entry` follows, from `servers` if need be, and vote for `entry` whatever it has
   * promised. The ruling names that entry.
   */
  rule: method(
    'log',
    'rule',
    addressedSchema.extend({ ruling: signedSchema, ballot: ballotSchema, entry: entrySchema }),
    z.object({ vote: voteSchema }),
  ),
  confirm: method('log', 'confirm', slot, z.object({ signature: signatureSchema })),
  /** The vaults on this server that the caller is a member or the auditor of, a page at a time. */
  vaults: method(
    'log',
    'vaults',
    z.object({ skip: count.optional() }),
    z.object({ vaults: z.array(vaultIdSchema).max(maxListedVaults) }),
  ),
}
