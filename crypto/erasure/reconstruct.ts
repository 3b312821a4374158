import { asBuffer } from '../bytes.ts'
import { present } from '../errors.ts'
import { decodingRows, rowOf } from './code.ts'
import { combine } from './kernel.ts'
import { selections } from './selections.ts'

/** With s source blocks absent or wrong, and e wrong coded pieces, the search needs at most C(s + e, e) decodes. */
export const maxDecodes = 4096

export interface StripePiece {
  point: number
  block: Uint8Array
}

export interface Reconstruction {
  /** The k source blocks, each of which passed `isRight`. */
  blocks: Uint8Array[]
  /** The points of the given pieces that disagree with them. */
  wrong: number[]
  /** How many sets of k pieces were tried. */
  decodes: number
}

type BlockCheck = (index: number, block: Uint8Array) => boolean

function firstDistinct(pieces: readonly StripePiece[], count: number): StripePiece[] | undefined {
  const byPoint = new Map<number, StripePiece>()
  for (const piece of pieces) {
    if (byPoint.size < count && !byPoint.has(piece.point)) byPoint.set(piece.point, piece)
  }
  return byPoint.size === count ? [...byPoint.values()] : undefined
}

/** The source blocks, if these k pieces lead to them. It stops at the first block that is wrong. */
function decode(pieces: readonly StripePiece[], isRight: BlockCheck): Uint8Array[] | undefined {
  const given = pieces.map(({ block }) => block)
  if (given.some((block) => block.length !== given[0]?.length)) return undefined
  const points = pieces.map(({ point }) => point)
  const rows = decodingRows(points)
  const blocks = rows.map((_, index) => given[points.indexOf(index)])
  const missing = [...blocks.keys()].filter((index) => !blocks[index])
  // Rows share a pass over the blocks, which makes four cost little more than two.
  for (let at = 0; at < missing.length; at += 4) {
    const indexes = missing.slice(at, at + 4)
    const wanted = indexes.map((index) => present(rows[index]))
    for (const [i, block] of combine(wanted, given).entries()) {
      const index = present(indexes[i])
      if (!isRight(index, block)) return undefined
      blocks[index] = block
    }
  }
  return blocks.map((block) => present(block))
}

function disagreeing(pieces: readonly StripePiece[], blocks: readonly Uint8Array[]): number[] {
  const agrees = ({ point, block }: StripePiece) =>
    asBuffer(block).equals(present(blocks[point] ?? combine([rowOf(point, blocks.length)], blocks)[0]))
  return pieces.filter((piece) => !agrees(piece)).map(({ point }) => point)
}

/**
 * Adaptive reconstruction: finds k pieces that decode to the writer's blocks, earlier pieces first, and names the
 * pieces that disagree. `isRight` checks a source block against the writer's hash. Undefined means that more pieces
 * are needed, or that `maxDecodes` was reached.
 */
export function reconstructStripe(
  k: number,
  pieces: readonly StripePiece[],
  isRight: BlockCheck,
): Reconstruction | undefined {
  const sources = new Map<number, StripePiece>()
  for (const piece of pieces) {
    if (piece.point < k && !sources.has(piece.point) && isRight(piece.point, piece.block)) {
      sources.set(piece.point, piece)
    }
  }
  const coded = pieces.filter(({ point }) => point >= k)
  let decodes = 0
  for (const chosen of selections(coded, (offered) => firstDistinct(offered, k - sources.size), maxDecodes)) {
    if (chosen.length > 0) decodes++
    const used = [...sources.values(), ...chosen]
    const blocks = decode(used, isRight)
    if (!blocks) continue
    const unused = pieces.filter((piece) => !used.includes(piece))
    return { blocks, wrong: disagreeing(unused, blocks), decodes }
  }
  return undefined
}
