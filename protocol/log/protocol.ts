import * as z from 'zod'
import { peerIdSchema, type UserId, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { signatureSchema } from '../../crypto/signature.ts'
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

export const logMethods = {
  /** How far a server's log goes, and what it has accepted for the slot after that. */
  head: method(
    'log',
    'head',
    z.object({ vault: vaultIdSchema, seq: count }),
    z.object({
      seq: count,
      /** The hash of the server's entry at the `seq` that was asked, or of its last if it has fewer. */
      hash: digest.optional(),
      accepted: z.boolean(),
      /** The entries that follow `seq`, if they are few and small. */
      entries: z.array(decidedSchema).max(maxPageEntries),
    }),
  ),
  read: method(
    'log',
    'read',
    z.object({ vault: vaultIdSchema, from: count, limit: z.int().min(1).max(maxPageEntries) }),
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
    z.object({ seq: count }),
  ),
  /** For one whom the server refuses: a decision gets the server's own for that slot, or its last if it has fewer. */
  compare: method('log', 'compare', certified.extend({ vault: vaultIdSchema }), certified),
  confirm: method('log', 'confirm', slot, z.object({ signature: signatureSchema })),
  /** The vaults on this server that the caller is a member or the auditor of, a page at a time. */
  vaults: method(
    'log',
    'vaults',
    z.object({ skip: count.optional() }),
    z.object({ vaults: z.array(vaultIdSchema).max(maxListedVaults) }),
  ),
}
