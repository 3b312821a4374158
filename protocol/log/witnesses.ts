import * as z from 'zod'
import { type PeerId, peerIdSchema, segmentIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { method } from '../../network/rpc.ts'
import { maxKeyServers } from '../limits.ts'
import { type Decided, decidedSchema, isDecision } from './ballots.ts'
import { entryHash, entryRecord, pointSchema, receiptSchema } from './entry.ts'
import { addressedSchema } from './protocol.ts'
import type { Ruling } from './ruling.ts'
import { type VaultState, vaultStateSchema } from './state.ts'

// Storage peers follow a vault's log in order to know whom to serve. That makes them witnesses of how far it has come,
// for a key server that was restored from a backup.

export const maxAskedSegments = 1000

export const witnessesOf = ({ epochs }: VaultState): PeerId[] => epochs.at(-1)?.holders ?? []

export const witnessMethods = {
  /** Has a witness fetch entry `seq` from `servers`. It is sent when some key server may lack that entry. */
  tell: method('views', 'tell', addressedSchema, z.object({})),
  /** What a witness has of the log, as it stands and without asking a key server. */
  ask: method(
    'views',
    'ask',
    z.object({ vault: vaultIdSchema, seq: count, segments: z.array(segmentIdSchema).max(maxAskedSegments).optional() }),
    z.object({
      seq: count,
      /** The hash of its entry at the `seq` that was asked, or of its last if it has fewer. */
      hash: digest.optional(),
      servers: z.array(peerIdSchema).max(maxKeyServers),
      /** Its last entry, if that is later than `seq`. */
      last: decidedSchema.optional(),
      /** Those of `segments` that its log has given up. */
      gone: z.array(segmentIdSchema).max(maxAskedSegments),
      /** For the vault's members. */
      rights: vaultStateSchema.pick({ members: true, bars: true }).optional(),
    }),
  ),
  /**
   * A page of the pieces that a storage peer has of a vault, whatever the log says. The owner gets a receipt for each
   * that the log does not know of, since a move that was lost with a branch may have brought it there.
   */
  stock: method(
    'views',
    'stock',
    addressedSchema.extend({ after: z.object({ segment: segmentIdSchema, point: pointSchema }).optional() }),
    z.object({
      pieces: z
        .array(z.object({ segment: segmentIdSchema, point: pointSchema, receipt: receiptSchema.optional() }))
        .max(maxAskedSegments),
      /** Where the next page starts. */
      after: z.object({ segment: segmentIdSchema, point: pointSchema }).optional(),
    }),
  ),
}

/**
 * The number of an entry, if its votes prove that it was decided after `state`. Votes name a slot and not a branch, so
 * an entry from before a ruling proves nothing.
 */
export function provenSeq(
  { entry, decision }: Decided,
  state: VaultState,
  ruling: Ruling | undefined,
): number | undefined {
  const { seq, timeMs } = entryRecord.peek(entry.signed)
  const isLater = seq > state.head.seq && timeMs > (ruling?.serial ?? -1)
  return isLater &&
    decision &&
    isDecision(decision, state.committee.servers, { vault: state.id, seq }, entryHash(entry))
    ? seq
    : undefined
}
