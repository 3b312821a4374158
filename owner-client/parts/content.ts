import * as z from 'zod'
import { type SegmentId, segmentIdSchema } from '../../crypto/ids.ts'
import { count } from '../../crypto/record.ts'

export const maxExtentsPerFile = 200_000

/** A run of bytes in a segment's plaintext. */
export const extentSchema = z.object({ segment: segmentIdSchema, offset: count, length: z.int().positive() })
export type Extent = z.infer<typeof extentSchema>

/** Bytes that are stored in a vault: their extents, end to end. It is plain data, and holds no key. */
export type Content = readonly Extent[]

export const sizeOf = (content: Content): number => content.reduce((sum, { length }) => sum + length, 0)

export const segmentsOf = (content: Content): SegmentId[] => [...new Set(content.map(({ segment }) => segment))]

/** Adds an extent at the end, as part of the last one where the two touch. */
export function extend(extents: Extent[], next: Extent): void {
  const last = extents.at(-1)
  if (last?.segment === next.segment && last.offset + last.length === next.offset) {
    extents[extents.length - 1] = { ...last, length: last.length + next.length }
  } else {
    extents.push(next)
  }
}

export function joinContent(parts: readonly Content[]): Content {
  const extents: Extent[] = []
  for (const part of parts) for (const extent of part) extend(extents, extent)
  return extents
}

/** The bytes from `start` up to `end`, exclusive. */
export function sliceContent(content: Content, start: number, end = Number.POSITIVE_INFINITY): Content {
  const extents: Extent[] = []
  let position = 0
  for (const { segment, offset, length } of content) {
    const from = Math.max(0, start - position)
    const to = Math.min(length, end - position)
    if (from < to) extents.push({ segment, offset: offset + from, length: to - from })
    position += length
  }
  return extents
}
