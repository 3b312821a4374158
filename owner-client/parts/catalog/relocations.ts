import { present } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { type Content, type Extent, joinContent } from '../content.ts'
import { type Catalog, versionOf } from './catalog.ts'
import type { Relocation } from './changes.ts'

/** Where an extent's bytes lie after a relocation, or undefined if it does not cover them all. Ranges are in order. */
function relocated({ ranges }: Relocation, { offset, length }: Extent): Extent[] | undefined {
  let low = 0
  for (let high = ranges.length; high - low > 1; ) {
    const middle = (low + high) >> 1
    if (present(ranges[middle]).offset <= offset) low = middle
    else high = middle
  }
  const extents: Extent[] = []
  for (let at = offset; at < offset + length; low++) {
    const range = ranges[low]
    const skip = at - (range?.offset ?? 0)
    if (!range || skip < 0 || skip >= range.to.length) return undefined
    const taken = Math.min(range.to.length - skip, offset + length - at)
    extents.push({ segment: range.to.segment, offset: range.to.offset + skip, length: taken })
    at += taken
  }
  return extents
}

/** Points versions and chunks at the places that now hold their bytes. */
export function applyRelocations(catalog: Catalog, relocations: readonly Relocation[], timeMs: number): void {
  const bySegment = new Map<SegmentId, Relocation>(relocations.map((relocation) => [relocation.from, relocation]))
  const moved = (extent: Extent) => {
    const relocation = bySegment.get(extent.segment)
    return (relocation && relocated(relocation, extent)) ?? [extent]
  }
  const rows = new Map(relocations.flatMap(({ from }) => catalog.usersOf(from).map((row) => [row.id, row] as const)))
  for (const row of rows.values()) {
    const file = present(versionOf(row).file)
    catalog.rewrite(row, { ...file, content: joinContent(file.content.map(moved)) })
  }
  for (const relocation of relocations) {
    for (const chunk of catalog.chunksIn(relocation.from)) {
      const [extent, ...rest] = joinContent([relocated(relocation, chunk) ?? []])
      if (extent && rest.length === 0) catalog.addChunk({ ...chunk, ...extent })
    }
    catalog.forgetChunksIn(relocation.from)
    catalog.noteMove(relocation, timeMs)
  }
}

/** Where content lies now, as far as it has been moved out of segments that are gone. */
export function followMoves(
  catalog: Pick<Catalog, 'movesOf'>,
  content: Content,
  isGone: (segment: SegmentId) => boolean,
): Content {
  const moves = new Map<SegmentId, Relocation[]>()
  const follow = (extent: Extent, passed: readonly SegmentId[]): Extent[] => {
    const { segment } = extent
    if (!moves.has(segment)) moves.set(segment, isGone(segment) ? catalog.movesOf(segment) : [])
    const moved = passed.includes(segment)
      ? undefined
      : moves
          .get(segment)
          ?.values()
          .map((move) => relocated(move, extent))
          .find(Boolean)
    return moved?.flatMap((next) => follow(next, [...passed, segment])) ?? [extent]
  }
  return content.flatMap((extent) => follow(extent, []))
}
