import { InvalidError } from '../../crypto/errors.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { handOver } from '../../network/transport.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { openWarrant } from '../../protocol/pieces/warrant.ts'
import type { PieceStore } from './piece-store.ts'
import { hasStanding, type Views } from './views.ts'

/** Serves blocks to members, to the auditor, and to storage peers that bear a warrant. */
export function readRoute(pieces: PieceStore, views: Views, place: PeerSurroundings): Route {
  return route(pieceMethods.read, async (request, { caller }) => {
    const { vault, segment, point, firstStripe, stripes, withHashes, warrant } = request
    const allowed =
      warrant && caller.kind === 'peer' && caller.roles.includes('storage')
        ? openWarrant(warrant, segment, caller.id, place.clock.now())
        : hasStanding(caller, 'owner', 'writer', 'reader', 'auditor')
    await views.admit(request, caller, allowed)

    await using piece = await pieces.open(vault, segment, point)
    if (firstStripe + stripes > piece.shape.stripes) throw new InvalidError('the piece has no such stripes')
    const blocks = await piece.blocks(firstStripe, stripes)
    const hashes = withHashes ? await piece.hashes() : undefined
    if (blocks.includes(undefined) || (withHashes && !hashes)) pieces.markDamaged(vault, segment, point, true)
    place.journal.count('bytes_served_total', stripes * piece.shape.blockBytes)
    // The reader can still use the rest of the piece, and finds the gaps by the writer's hashes.
    return { hashes, body: handOver(blocks.map((block) => block ?? new Uint8Array(piece.shape.blockBytes))) }
  })
}
