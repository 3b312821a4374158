import { createHmac, type Hmac } from 'node:crypto'
import * as z from 'zod'
import { hash } from '../../crypto/hash.ts'
import { peerIdSchema, segmentIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { call, type Line, method } from '../../network/rpc.ts'
import { maxEpochs } from '../limits.ts'
import { pointSchema } from '../log/entry.ts'
import { addressedSchema, addressOf } from '../log/protocol.ts'
import type { VaultState } from '../log/state.ts'

export const maxListedPieces = 1000
export const maxReportedPeers = 10_000
export const maxKeptRepairs = 100
export const maxReasonChars = 300
const wakeTimeoutMs = 3000

const reason = z.string().max(maxReasonChars)

/** The answer to a challenge that covers every byte: feed it the piece's blocks in order. */
export const wholeAnswer = (seed: Uint8Array): Hmac => createHmac('sha256', hash('whole piece answer', seed))

/** Audits concern a segment's pieces, or the codewords of the epoch with this number. */
const subjectSchema = z.union([segmentIdSchema, count])
export type Subject = z.infer<typeof subjectSchema>

/** `lost` and `damaged` are the holder's own word. `wrong` is an answer that the verifier refuted. */
const flawSchema = z.enum(['lost', 'damaged', 'wrong', 'untagged'])
export type Flaw = z.infer<typeof flawSchema>

const findingSchema = z.object({ subject: subjectSchema, peer: peerIdSchema, flaw: flawSchema, reason })
export type Finding = z.infer<typeof findingSchema>

const repairSchema = z.object({
  subject: subjectSchema,
  /** The holder that was mended or replaced. Null where a missing piece was added. */
  from: peerIdSchema.nullable(),
  to: peerIdSchema,
  cause: reason,
  startedMs: count,
  endedMs: count.nullable(),
  outcome: z.enum(['running', 'done', 'failed']),
  failure: reason.nullable(),
})
export type RepairRecord = z.infer<typeof repairSchema>

/** What a verifier has seen of a vault. */
const historySchema = z.object({
  audits: z.array(z.object({ peer: peerIdSchema, atMs: count, checked: count, failed: count })).max(maxReportedPeers),
  findings: z.array(findingSchema.extend({ atMs: count.optional() })).max(maxListedPieces),
  /** Newest first. */
  repairs: z.array(repairSchema).max(maxKeptRepairs),
})
export type History = z.infer<typeof historySchema>

const flawedCodewordSchema = z.object({ epoch: count, flaw: z.enum(['lost', 'damaged']) })
export type FlawedCodeword = z.infer<typeof flawedCodewordSchema>

const holdingsSchema = z.object({
  draining: z.boolean(),
  /** Logged pieces that it lacks, or has found damaged. */
  damaged: z.array(segmentIdSchema).max(maxListedPieces),
  /** Pieces that have a receipt which the log has not taken, oldest first. */
  unlogged: z.array(z.object({ segment: segmentIdSchema, ageMs: count })).max(maxListedPieces),
  /** Present if the peer has held its files against the log. Without it, an empty `damaged` vouches for nothing. */
  inventory: z
    .object({
      /** Those of `damaged` that have no file. */
      lost: z.array(segmentIdSchema).max(maxListedPieces),
      codewords: z.array(flawedCodewordSchema).max(maxEpochs),
      /** Whether there are more such pieces than `damaged` has room for. */
      more: z.boolean(),
      full: z.boolean(),
    })
    .optional(),
})
export type Holdings = z.infer<typeof holdingsSchema>

export const auditMethods = {
  /** A token's fingerprint of the piece, or with `whole` its `wholeAnswer`. */
  challenge: method(
    'audits',
    'challenge',
    addressedSchema.extend({
      segment: segmentIdSchema,
      point: pointSchema,
      seed: digest,
      whole: z.boolean(),
      tagKey: digest.optional(),
    }),
    z.discriminatedUnion('status', [
      /** `tagged`: whether the holder has tags under `tagKey`. */
      z.object({ status: z.literal('answered'), answer: digest, tagged: z.boolean() }),
      z.object({ status: z.enum(['lost', 'damaged']) }),
    ]),
  ),
  /** What a storage peer has to say for itself. With `ifKnown`, one that is new to the vault need not read its log. */
  holdings: method('audits', 'holdings', addressedSchema.extend({ ifKnown: z.boolean().optional() }), holdingsSchema),
}

export const auditorMethods = {
  /** Has the auditor look at a vault now. A storage peer that calls is asked for its holdings. */
  wake: method('auditor', 'wake', addressedSchema, z.object({})),
  history: method('auditor', 'history', addressedSchema, historySchema),
}

/** A courtesy only: the auditor also finds its work by itself. */
export async function wakeAuditor(line: Line, state: VaultState, signal?: AbortSignal): Promise<void> {
  if (!state.auditor) return
  const options = { signal, timeoutMs: wakeTimeoutMs }
  await call(line, state.auditor.peer, auditorMethods.wake, addressOf(state), options).catch(() => {})
}
