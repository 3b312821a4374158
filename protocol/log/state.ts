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
import type { Caller } from '../../network/transport.ts'
import { maxClockSkewMs } from '../limits.ts'
import {
  committeeSchema,
  delegationSchema,
  epochSchema,
  holderSchema,
  proposerSchema,
  rescueSchema,
  segmentSchema,
  settingsSchema,
} from './entry.ts'

/** What a log's public part adds up to, apart from its segments. */
export const vaultStateSchema = z.object({
  id: vaultIdSchema,
  head: z.object({ seq: count, hash: digest, timeMs: count, author: peerIdSchema, proposer: proposerSchema }),
  owner: userIdSchema,
  settings: settingsSchema,
  committee: committeeSchema,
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
  /** The entries that changed the key servers. */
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
export type Standing = MemberRole | 'auditor'

export function roleOfUser(state: VaultState, user: UserId): MemberRole | undefined {
  return user === state.owner ? 'owner' : state.members.find((member) => member.user === user)?.role
}

export function isBarred(state: VaultState, { user, generation }: Device): boolean {
  return state.bars.some((bar) => bar.user === user && generation < bar.generation)
}

export function roleOfDevice(state: VaultState, device: Device): MemberRole | undefined {
  return isBarred(state, device) ? undefined : roleOfUser(state, device.user)
}

export function standingOf(state: VaultState, caller: Caller): Standing | undefined {
  if (caller.kind === 'client') return roleOfDevice(state, caller.device)
  const audits = caller.kind === 'peer' && caller.roles.includes('auditor') && state.auditor?.peer === caller.id
  return audits ? 'auditor' : undefined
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
