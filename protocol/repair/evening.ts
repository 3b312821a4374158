import type { PeerId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import type { Placement } from '../log/state.ts'

/** Two peers are even while the emptier has within this part of the fuller's fill, */
const evenWithin = 0.05
/** or within this part of a whole disk. Nothing is gained by moves in a network that is all but empty. */
const leastGap = 0.001
/** A move must gain this part of that tolerance, since a disk's figures drift by themselves. */
const driftPart = 0.2

/** How full a storage peer is. */
export interface Fill {
  id: PeerId
  usedBytes: number
  capacityBytes: number
  mayGive: boolean
  mayTake: boolean
}

export interface Move {
  segment: Placement
  from: Fill
  to: Fill
}

const fillOf = ({ usedBytes, capacityBytes }: Fill, moreBytes = 0) => (usedBytes + moreBytes) / capacityBytes

const toleranceOf = (fuller: Fill) => Math.max(leastGap, evenWithin * fillOf(fuller))

/**
 * Whether `from` is still the fuller with half of the bytes moved. Such a move lowers the sum of used² / capacity over
 * the peers, so no run of them comes back to where it began.
 */
function gains(from: Fill, to: Fill, bytes: number): boolean {
  return fillOf(from, -bytes / 2) - fillOf(to, bytes / 2) > driftPart * toleranceOf(from) && fillOf(to, bytes) <= 1
}

/** The pairs of peers that are not even: from the fullest first, and to the emptiest. */
function* unevenPairs(fills: readonly Fill[]): Generator<[Fill, Fill]> {
  const emptiestFirst = fills.toSorted((a, b) => fillOf(a) - fillOf(b))
  const takers = emptiestFirst.filter(({ mayTake }) => mayTake)
  for (const from of emptiestFirst.filter(({ mayGive }) => mayGive).reverse()) {
    for (const to of takers) {
      if (fillOf(from) - fillOf(to) <= toleranceOf(from)) break
      yield [from, to]
    }
  }
}

export const isUneven = (fills: readonly Fill[]): boolean => !unevenPairs(fills).next().done

type ZoneOf = (peer: PeerId) => string | undefined

/** Whether `to` is a new holder, in a zone with no more of the other pieces than the zone of `from` has. */
function keepsSpread({ segment, from, to }: Move, zoneOf: ZoneOf): boolean {
  const others = segment.holders.filter(({ peer }) => peer !== from.id)
  if (others.some(({ peer }) => peer === to.id)) return false
  const zones = others.map(({ peer }) => zoneOf(peer))
  const beside = ({ id }: Fill) => zones.filter((zone) => zone === zoneOf(id)).length
  return !zones.includes(undefined) && beside(to) <= beside(from)
}

/** Each peer's segments. Those of which it has one of the first k rows come first, as they can be copied; then by size. */
function byHolder(segments: readonly Placement[]): Map<PeerId, Placement[]> {
  const pieces = segments
    .flatMap((segment) => segment.holders.map(({ peer, point }) => ({ segment, peer, isCoded: point >= segment.k })))
    .sort((a, b) => Number(a.isCoded) - Number(b.isCoded) || b.segment.size - a.segment.size)
  const groups = [...Map.groupBy(pieces, ({ peer }) => peer)]
  return new Map(groups.map(([peer, own]) => [peer, own.map(({ segment }) => segment)]))
}

/** Moves that even out the peers, at most one for each segment. The caller keeps `fills` up to date between them. */
export function* planMoves(fills: readonly Fill[], segments: readonly Placement[], zoneOf: ZoneOf): Generator<Move> {
  const held = byHolder(segments)
  const moved = new Set<Placement>()
  const barren = new Set<string>()
  const choose = (): Move | undefined => {
    for (const [from, to] of unevenPairs(fills)) {
      if (barren.has(from.id + to.id)) continue
      const fits = (segment: Placement) =>
        !moved.has(segment) &&
        keepsSpread({ segment, from, to }, zoneOf) &&
        gains(from, to, shapeOf(segment).pieceBytes)
      const segment = held.get(from.id)?.find(fits)
      if (segment) return { segment, from, to }
      barren.add(from.id + to.id)
    }
    return undefined
  }
  for (let move = choose(); move; move = choose()) {
    moved.add(move.segment)
    yield move
  }
}
