import { deflateRawSync, inflateRawSync } from 'node:zlib'
import * as z from 'zod'
import { decrypt, encrypt } from '../../../crypto/cipher.ts'
import { InvalidError, messageOf } from '../../../crypto/errors.ts'
import { segmentIdSchema } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { bytesOf, bytesUpTo, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { extentSchema, maxExtentsPerFile } from '../content.ts'
import { flawInPath, isVaultName } from '../paths.ts'

export const chunkHashBytes = 20
export const originBytes = 12
export const maxMetadataBytes = 16 * 1024
export const maxDateMs = 8.64e15
const maxLinkBytes = 4096
const maxInflatedBytes = 64 * 2 ** 20

export const pathSchema = z.string().refine((path) => !flawInPath(path), 'expected a path')

const metadataSchema = z
  .array(z.tuple([z.string(), z.string()]))
  .refine(
    (pairs) => Buffer.byteLength(pairs.flat().join('')) <= maxMetadataBytes,
    `metadata is limited to ${maxMetadataBytes} bytes`,
  )

/** One version of a path. A folder's path ends in `/`. */
export const fileSchema = z.object({
  kind: z.enum(['file', 'folder', 'link']),
  content: z.array(extentSchema).max(maxExtentsPerFile, `a file has at most ${maxExtentsPerFile} extents`).readonly(),
  modifiedMs: z.number().min(-maxDateMs).max(maxDateMs).optional(),
  executable: z.boolean().optional(),
  /** Where a symbolic link points, as the bytes that the system gave. */
  target: bytesUpTo(maxLinkBytes).optional(),
  metadata: metadataSchema.optional(),
  /** On a version that a mend brought over from another branch of the log, a mark of the one that it was there. */
  origin: bytesOf(originBytes).optional(),
})
export type StoredFile = z.infer<typeof fileSchema>

/** Without `file`, the path is deleted. */
export const fileChangeSchema = z.object({ path: pathSchema, file: fileSchema.optional() })
export type FileChange = z.infer<typeof fileChangeSchema>

/** The content-defined chunks that fill a new segment, in order: their lengths, and their keyed hashes end to end. */
const chunkListSchema = z.object({
  segment: segmentIdSchema,
  lengths: z.array(z.int().positive()),
  hashes: bytesUpTo(maxInflatedBytes),
})
export type ChunkList = z.infer<typeof chunkListSchema>

/** Ranges of the segment `from`, each with the place that now holds the same bytes. */
export const relocationSchema = z.object({
  from: segmentIdSchema,
  ranges: z.array(z.object({ offset: count, to: extentSchema })),
})
export type Relocation = z.infer<typeof relocationSchema>

/** What the owner alone may set. The key decrypts no piece. */
export const profileSchema = z.object({
  name: z.string().refine(isVaultName, "expected a vault's name").optional(),
  /** Keys the chunking and the chunks' hashes. */
  contentKey: bytesOf(32).optional(),
  /** Where the latest checkpoint's snapshot lies. */
  snapshot: z.array(extentSchema).readonly().optional(),
})
export type Profile = z.infer<typeof profileSchema>

/** The encrypted part of an entry. All but `chunks` and `files` counts only from the owner. */
const changesSchema = z.strictObject({
  profile: profileSchema.optional(),
  chunks: z.array(chunkListSchema).optional(),
  files: z.array(fileChangeSchema).optional(),
  /** Forgets the versions that have been old for longer than the vault keeps them. */
  expire: z.boolean().optional(),
  relocations: z.array(relocationSchema).optional(),
})
export type Changes = z.infer<typeof changesSchema>

export function sealChanges(epochKey: Uint8Array, changes: Changes, random: Random): Uint8Array {
  const record = encodeRecord(changes)
  if (record.length > maxInflatedBytes) throw new InvalidError('the change is too large for one entry')
  return encrypt(epochKey, 'entry', deflateRawSync(record, { level: 3 }), random)
}

export function inflated(bytes: Uint8Array, what: string): Uint8Array {
  try {
    return inflateRawSync(bytes, { maxOutputLength: maxInflatedBytes })
  } catch (error) {
    throw new InvalidError(`${what} does not inflate: ${messageOf(error)}`)
  }
}

export function openChanges(epochKey: Uint8Array, secret: Uint8Array): Changes {
  const what = "an entry's encrypted part"
  return decodeRecord(changesSchema, inflated(decrypt(epochKey, 'entry', secret), what), what)
}
