import * as z from 'zod'
import { InvalidError } from '../errors.ts'
import type { Random } from '../random.ts'
import { maxBlockBytes } from '../segment.ts'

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

export const viewOf = (bytes: Uint8Array) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length)

/** The fewest low bits that can name every value below `bound`. */
const maskFor = (bound: number) => (2 ** (32 - Math.clz32(bound - 1)) - 1) | 0

/** The first `count` values of a random permutation of 0 to total − 1, or all of them. The total is below 2^31. */
export function samplePositions(random: Random, total: number, count: number): Int32Array {
  if (count >= total) return new Int32Array(total).map((_, position) => position)
  const positions = new Int32Array(count)
  const mask = maskFor(total)
  // Every write draws thousands of positions, and this open-addressed table is several times faster than a Set.
  const slotMask = maskFor(2 * count)
  const seen = new Int32Array(slotMask + 1).fill(-1)
  for (let drawn = 0; drawn < count; ) {
    const bytes = viewOf(random(8 * count))
    for (let at = 0; at < bytes.byteLength && drawn < count; at += 4) {
      const position = bytes.getInt32(at) & mask
      if (position >= total) continue
      let slot = position & slotMask
      while (seen[slot] !== -1 && seen[slot] !== position) slot = (slot + 1) & slotMask
      if (seen[slot] === -1) positions[drawn++] = seen[slot] = position
    }
  }
  return positions
}
