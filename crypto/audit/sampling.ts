import * as z from 'zod'
import { asBuffer } from '../bytes.ts'
import { InvalidError } from '../errors.ts'
import type { Random } from '../random.ts'

export const maxBlockBytes = 65_536
const maxStripes = 65_536
/** Room for a whole segment in one piece, with its padding. */
const maxPieceBytes = 65 * 2 ** 20

/** A piece is one block of each stripe of a segment. */
export const pieceShapeSchema = z
  .object({ stripes: z.int().min(1).max(maxStripes), blockBytes: z.int().min(1).max(maxBlockBytes) })
  .refine(({ stripes, blockBytes }) => stripes * blockBytes <= maxPieceBytes, 'the piece is larger than a segment')
export type PieceShape = z.infer<typeof pieceShapeSchema>

export function checkBlock({ stripes, blockBytes }: PieceShape, stripe: number, block: Uint8Array): void {
  if (!Number.isInteger(stripe) || stripe < 0 || stripe >= stripes || block.length !== blockBytes) {
    throw new InvalidError(
      `${block.length} bytes at stripe ${stripe} do not fit a piece of ${stripes} blocks of ${blockBytes} bytes`,
    )
  }
}

/** The first `count` values of a random permutation of 0 to total − 1, sorted. The total is at most 2^31. */
export function samplePositions(random: Random, total: number, count: number): Uint32Array {
  if (count >= total) return new Uint32Array(total).map((_, position) => position)
  const mask = 2 ** (32 - Math.clz32(total - 1)) - 1
  const drawn = new Set<number>()
  while (drawn.size < count) {
    const bytes = asBuffer(random(4 * count))
    for (let at = 0; at < bytes.length && drawn.size < count; at += 4) {
      const position = bytes.readInt32BE(at) & mask
      if (position < total) drawn.add(position)
    }
  }
  return Uint32Array.from(drawn).sort()
}
