import type { SegmentId } from '../../crypto/ids.ts'
import { type Route, route } from '../../network/rpc.ts'
import { maxAskedSegments, witnessMethods } from '../../protocol/log/witnesses.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import { hasStanding, type Views } from './views.ts'

/** Lists a vault's pieces for its owner, who is mending the log. */
export function stockRoute(pieces: PieceStore, inventory: Inventory, views: Views): Route {
  return route(witnessMethods.stock, async (request, { caller }) => {
    const { vault, after = { segment: '' as SegmentId, point: 0 } } = request
    const isOwner = hasStanding(caller, 'owner')
    await views.admit(request, caller, (state) => isOwner(state) && state.head.seq >= request.seq)
    const lost = new Set(await inventory.take(vault, Number.POSITIVE_INFINITY))
    const page = pieces.page({ vault, ...after }, maxAskedSegments).filter((piece) => piece.vault === vault)
    const listed = page.flatMap((piece) => {
      const { segment, point, damaged, fate } = piece
      if (damaged || (fate === 'logged' && lost.has(segment.id))) return []
      return { segment: segment.id, point, receipt: fate === 'logged' ? undefined : pieces.offerAgain(piece) }
    })
    const last = page[maxAskedSegments - 1]
    return { pieces: listed, after: last && { segment: last.segment.id, point: last.point } }
  })
}
