import * as z from 'zod'
import { peerIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { method } from '../../network/rpc.ts'
import { maxKeyServers } from '../limits.ts'
import { endorsementSchema, endorsementsSchema, planSchema } from '../log/plan.ts'
import { addressedSchema } from '../log/protocol.ts'
import { blameSchema } from '../quorum.ts'
import { cheatingSchema, smallSigned } from './dealings.ts'

/** One for each generation of shares that a server may still have. */
export const maxDealingsEach = 4

const pulseSchema = z.object({
  draining: z.boolean(),
  /** A key server whose disk is full takes no seat. */
  full: z.boolean().optional(),
  /** For how long a key server has run, and found no share damaged. */
  calmMs: count.optional(),
})
export type Pulse = z.infer<typeof pulseSchema>

/** One call between two peers serves all the vaults that they have in common. */
export const pulseMethods = {
  keyserver: method('healing', 'pulse', z.object({}), pulseSchema),
  auditor: method('auditor', 'pulse', z.object({}), pulseSchema),
}
export type WatchedRole = keyof typeof pulseMethods

const consented = addressedSchema.extend({ plan: planSchema, consents: endorsementsSchema })

/** The steps of a change, in their order. Only key servers call them. */
export const healMethods = {
  /** Has a successor, or a server that has lost its database, fetch the log. */
  follow: method('healing', 'follow', addressedSchema, z.object({})),
  consent: method(
    'healing',
    'consent',
    addressedSchema.extend({ plan: planSchema, evidence: z.array(cheatingSchema).max(maxKeyServers) }),
    z.discriminatedUnion('status', [
      z.object({
        status: z.literal('given'),
        consent: endorsementSchema,
        dealings: z.array(smallSigned).max(maxDealingsEach),
      }),
      /** These peers are ahead of the plan's in the line of succession. */
      z.object({ status: z.literal('others first'), peers: z.array(peerIdSchema).max(maxKeyServers) }),
    ]),
  ),
  /** Has one of the plan's servers fetch its part of each dealing, and keep the share that they make. */
  take: method(
    'healing',
    'take',
    consented.extend({ dealings: z.array(smallSigned).max(maxKeyServers) }),
    z.discriminatedUnion('status', [
      z.object({ status: z.literal('taken'), receipt: endorsementSchema }),
      z.object({ status: z.literal('cheated'), evidence: cheatingSchema }),
      /** These dealers gave it no part. Nothing proves that, so nobody is named for it. */
      z.object({ status: z.literal('starved'), failed: blameSchema }),
      /** It holds as many shares of unfinished changes as it may. */
      z.object({ status: z.literal('crowded') }),
    ]),
  ),
  /** A part goes from its dealer straight to its holder, so only the keys of that one connection ever protect it. */
  part: method('healing', 'part', consented.extend({ dealing: digest }), z.object({ part: smallSigned })),
}
