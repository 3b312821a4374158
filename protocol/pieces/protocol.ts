import * as z from 'zod'
import { peerIdSchema, segmentIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesUpTo, count, digest } from '../../crypto/record.ts'
import { SignedRecord, signatureSchema, signedSchema } from '../../crypto/signature.ts'
import { method } from '../../network/rpc.ts'
import { maxN } from '../limits.ts'
import { holderSchema, pointSchema, receiptSchema, segmentSchema } from '../log/entry.ts'
import { addressedSchema } from '../log/protocol.ts'
import { blameSchema } from '../quorum.ts'

/** The most blocks of one piece in one message: 1 MiB. */
export const maxStripesPerCall = 16
export const warrantLifeMs = 3_600_000

/** How many stripes to move at a time, so that all k blocks of them make about 4 MiB. */
export const stripesPerWindow = (k: number) => Math.max(1, Math.min(maxStripesPerCall, Math.floor(64 / k)))

const hashesSchema = bytesUpTo(2 ** 16)

/** A writer or the auditor lets one peer fetch one segment's pieces. It is worth no more than its issuer's rights. */
export const warrantRecord = new SignedRecord(
  'warrant',
  z.object({
    vault: vaultIdSchema,
    segment: segmentIdSchema,
    bearer: peerIdSchema,
    expiresMs: count,
    issuer: peerIdSchema,
    certificate: signedSchema.optional(),
  }),
)

/** A relaying peer's word for the blocks that it sends in one call. */
const relayedPartSchema = z.object({ firstStripe: count, stripes: count, digest, signature: signatureSchema })
export type RelayedPart = z.infer<typeof relayedPartSchema>

export const pieceMethods = {
  /** The body holds blocks of one of the first k pieces. The call that completes the piece gets the receipt. */
  write: method(
    'pieces',
    'write',
    addressedSchema.extend({ segment: segmentSchema, point: pointSchema, hashes: hashesSchema, firstStripe: count }),
    z.object({ receipt: receiptSchema.optional() }),
  ),
  /** The body holds the blocks. Those that the holder knows to be damaged are zeros. */
  read: method(
    'pieces',
    'read',
    addressedSchema.extend({
      segment: segmentIdSchema,
      point: pointSchema,
      firstStripe: count,
      stripes: z.int().min(1).max(maxStripesPerCall),
      withHashes: z.boolean(),
      warrant: signedSchema.optional(),
    }),
    z.object({ hashes: hashesSchema.optional() }),
  ),
  /** The peer draws a row, collects k pieces from `sources` and keeps its combination. Repair is the same act. */
  combine: method(
    'combiner',
    'combine',
    addressedSchema.extend({
      segment: segmentSchema,
      revision: count,
      sources: z.array(holderSchema).max(maxN),
      taken: z.array(pointSchema).max(256),
      /** In repair, one of the first k rows that was lost: with it back, reads need no decoding. */
      point: pointSchema.optional(),
      /** In relayed coding, the peers for whose rows this one combines too. */
      relayTo: z.array(holderSchema).max(maxN).optional(),
      warrant: signedSchema,
    }),
    /** Without a receipt, `failed` says which sources let the peer down. `copied`: it fetched one piece, and not k. */
    z.object({ receipt: receiptSchema.optional(), failed: blameSchema, copied: z.boolean().optional() }),
  ),
  /** A holder rebuilds the stripes that its disk has damaged or lost, or with `whole` every stripe. */
  mend: method(
    'combiner',
    'mend',
    addressedSchema.extend({
      segment: segmentIdSchema,
      sources: z.array(holderSchema).max(maxN),
      whole: z.boolean(),
      warrant: signedSchema,
    }),
    /** Without `stripes`, `failed` says which sources let the peer down. */
    z.object({ stripes: count.optional(), failed: blameSchema }),
  ),
  /** Relayed coding: the peer draws its row, and will take the piece for it from `relay` alone. */
  draw: method(
    'combiner',
    'draw',
    addressedSchema.extend({ segment: segmentSchema, taken: z.array(pointSchema).max(256), relay: peerIdSchema }),
    z.object({ point: pointSchema }),
  ),
  relay: method(
    'pieces',
    'relay',
    z.object({ vault: vaultIdSchema, segment: segmentIdSchema, hashes: hashesSchema, part: relayedPartSchema }),
    z.object({}),
  ),
  /** The fingerprint of a relayed piece under a seed that was secret until now, and what the relay signed. */
  check: method(
    'combiner',
    'check',
    z.object({ vault: vaultIdSchema, segment: segmentIdSchema, seed: digest }),
    z.object({ answer: bytesUpTo(4096), receipt: receiptSchema, parts: z.array(relayedPartSchema).max(2048) }),
  ),
  /** The peer's space as it is now. `leavingBytes` are the part of `usedBytes` that the logs have given up. */
  space: method('audits', 'space', z.object({}), z.object({ freeBytes: count, usedBytes: count, leavingBytes: count })),
  /** Has the peer read the log up to `seq` at once, and act on it. */
  refresh: method('views', 'refresh', addressedSchema, z.object({})),
}
