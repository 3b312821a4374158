import * as z from 'zod'
import {
  type PeerId,
  peerIdSchema,
  type SegmentId,
  segmentIdSchema,
  type UserId,
  userIdSchema,
  vaultIdSchema,
} from '../../crypto/ids.ts'
import { bytesOf, count, digest } from '../../crypto/record.ts'
import { barredNotice, type Device } from '../../network/device.ts'
import { type Caller, type Role, roles } from '../../network/transport.ts'
import { maxClockSkewMs } from '../limits.ts'
import {
  delegationSchema,
  epochSchema,
  holderSchema,
  proposerSchema,
  rescueSchema,
  type Segment,
  seatedSchema,
  segmentSchema,
  settingsSchema,
} from './entry.ts'
import { healedSchema, orderSchema } from './plan.ts'

const healingSchema = z.object({
  order: orderSchema,
  /** The hash of the last entry that changed the key servers, their shares, the auditor or the order. */
  basis: digest,
  /** When the shares were last made new, and when key servers last gave a seat to another. */
  renewedMs: count,
  seatedMs: count,
  /** The key servers that got no share in the last change, and those that have signed a wrong dealing. */
  without: z.array(peerIdSchema),
  cheats: z.array(peerIdSchema),
  /** The latest, oldest first. Of renewals on schedule that follow each other, only the last. */
  changes: z.array(healedSchema),
  /** False once the owner has dismissed the auditor. */
  wantsAuditor: z.boolean(),
})
export type Healing = z.infer<typeof healingSchema>

/** What a log's public part adds up to, apart from its segments. */
export const vaultStateSchema = z.object({
  id: vaultIdSchema,
  head: z.object({ seq: count, hash: digest, timeMs: count, author: peerIdSchema, proposer: proposerSchema }),
  owner: userIdSchema,
  settings: settingsSchema,
  format: count.default(1),
  /** The codes that `settings` has replaced, oldest first, each with the last epoch that was written in it. */
  earlierCodes: z.array(settingsSchema.pick({ k: true, n: true }).extend({ lastEpoch: count })).default([]),
  committee: seatedSchema,
  /** Absent in format 1. */
  healing: healingSchema.optional(),
  /** Set for a log that holds no files, and only says which key servers have the shares of a passphrase escrow. */
  escrow: z.object({ serial: count }).optional(),
  members: z.array(z.object({ user: userIdSchema, role: z.enum(['reader', 'writer']) })),
  bars: z.array(z.object({ user: userIdSchema, generation: count })),
  /** The entry that last took rights from a writer or a device. Tokens made before it are no longer secret. */
  distrustSeq: count,
  /** The epochs under the present threshold key, oldest first. */
  epochs: z.array(epochSchema.extend({ holders: z.array(peerIdSchema), abandoned: z.boolean().optional() })),
  epochOpen: z.boolean(),
  keepMs: count,
  shorterKeep: z.object({ keepMs: count, fromMs: count }).optional(),
  /** `sender` and `generation` are the encryption key and the generation of the device that delegated. */
  auditor: delegationSchema.extend({ seq: count, sender: bytesOf(32), generation: count }).optional(),
  /** Segments that are not gone. */
  segmentCount: count,
  /** The entries that changed the key servers or their shares. */
  handovers: z.array(count),
  /** Threshold keys that entry `seq` replaced, and whose shares and codewords stay for a rescue until `untilMs`. */
  retained: z.array(z.object({ seq: count, firstEpoch: count, lastEpoch: count, untilMs: count })).default([]),
  rescues: z.array(rescueSchema.extend({ seq: count })).default([]),
  checkpointSeq: count.optional(),
  removal: z.object({ purgeAtMs: count, purged: z.boolean() }).optional(),
})
export type VaultState = z.infer<typeof vaultStateSchema>
export type Epoch = VaultState['epochs'][number]

export const placementSchema = segmentSchema.extend({
  /**
   * `pending`: stored, and no file refers to it yet. `live`: files refer to it. `retired`: only old versions do.
   * `sinceMs` is when that began, and a pending segment's lease ends at `untilMs`.
   */
  status: z.enum(['pending', 'live', 'retired']),
  sinceMs: count,
  untilMs: count,
  /** When the owner announced that no version uses it. */
  condemnedMs: count.optional(),
  /** The entry that stored it. */
  seq: count,
  /** 1 when stored, and one more for each move. */
  revision: count,
  holders: z.array(holderSchema.extend({ tagKey: digest.optional() })),
})
export type Placement = z.infer<typeof placementSchema>

/** A released or voided segment keeps its ID, so that no later entry can bring it back. */
export const segmentStateSchema = z.union([
  placementSchema,
  z.object({ id: segmentIdSchema, status: z.literal('gone') }),
])
export type SegmentState = z.infer<typeof segmentStateSchema>
export type SegmentLookup = (id: SegmentId) => SegmentState | undefined

export type MemberRole = 'owner' | 'writer' | 'reader'
export type Standing = MemberRole | 'auditor' | 'key server'

export function roleOfUser(state: VaultState, user: UserId): MemberRole | undefined {
  return user === state.owner ? 'owner' : state.members.find((member) => member.user === user)?.role
}

export function isBarred(state: VaultState, { user, generation }: Device): boolean {
  return state.bars.some((bar) => bar.user === user && generation < bar.generation)
}

export function roleOfDevice(state: VaultState, device: Device): MemberRole | undefined {
  return isBarred(state, device) ? undefined : roleOfUser(state, device.user)
}

/** From format 2 on, a key server has a standing too. All that it may do is to log what a majority has consented to. */
export function standingOfPeer(
  state: VaultState,
  peer: PeerId,
  certified: readonly Role[] = roles,
): Standing | undefined {
  if (certified.includes('auditor') && state.auditor?.peer === peer) return 'auditor'
  const isSeated = certified.includes('keyserver') && state.healing && state.committee.servers.includes(peer)
  return isSeated ? 'key server' : undefined
}

export function standingOf(state: VaultState, caller: Caller): Standing | undefined {
  if (caller.kind === 'client') return roleOfDevice(state, caller.device)
  return caller.kind === 'peer' ? standingOfPeer(state, caller.id, caller.roles) : undefined
}

/** Why a caller gets nothing, in words for the caller. */
export function refusalFor(state: VaultState, caller: Caller): string {
  if (caller.kind === 'client' && isBarred(state, caller.device)) return barredNotice
  const standing = standingOf(state, caller)
  return standing ? `the vault's ${standing} may not do that` : 'you are not a member of this vault'
}

/** How long old versions stay, at a given time. */
export function keepMsAt(state: VaultState, timeMs: number): number {
  return state.shorterKeep && state.shorterKeep.fromMs <= timeMs ? state.shorterKeep.keepMs : state.keepMs
}

/** How many pieces a segment is to have. A change of the code takes none away, and adds them where k is the same. */
export function piecesWanted(
  { earlierCodes, settings }: VaultState,
  { epoch, k }: Pick<Segment, 'epoch' | 'k'>,
): number {
  const since = [...earlierCodes.filter(({ lastEpoch }) => lastEpoch >= epoch), settings]
  return Math.max(...since.map((code) => (code.k === k ? code.n : 0)))
}

/** Whether an epoch's threshold key was replaced, and can still be used for a rescue. */
export function isRetained({ retained }: VaultState, epoch: number, nowMs: number): boolean {
  return retained.some(
    ({ firstEpoch, lastEpoch, untilMs }) => firstEpoch <= epoch && epoch <= lastEpoch && nowMs < untilMs,
  )
}

/** Whether a rescue has set aside the encrypted part of an entry. */
export function isUndone({ rescues }: VaultState, seq: number, user: UserId, device: PeerId | undefined): boolean {
  return rescues.some(
    (rescue) =>
      rescue.before <= seq &&
      seq < rescue.seq &&
      !rescue.users.includes(user) &&
      !(device && rescue.devices.includes(device)),
  )
}

export const latestEpochNumber = (state: VaultState): number => state.epochs.at(-1)?.capsule.epoch ?? 0
export const majorityOf = (servers: readonly unknown[]): number => Math.floor(servers.length / 2) + 1

/** Whether wrong clocks have dated the log into the future. Its time then stands still until the day comes. */
export const isAhead = ({ head }: VaultState, nowMs: number): boolean => head.timeMs > nowMs + maxClockSkewMs
