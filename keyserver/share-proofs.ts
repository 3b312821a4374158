import { equalBytes } from '../crypto/bytes.ts'
import { ConflictError, DamagedError, InvalidError } from '../crypto/errors.ts'
import { proveShare } from '../crypto/threshold/share-proof.ts'
import { type Route, route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { isKeyServer } from '../network/transport.ts'
import { keyMethods } from '../protocol/keys/protocol.ts'
import { shareIdOf } from './logged-keys.ts'
import type { Logs } from './logs.ts'
import type { Room } from './room.ts'
import type { ShareStore } from './share-store.ts'

/** Shows a member, the auditor or a key server that this server holds its share. Only a reply, never an error, says that it does not. */
export function shareProofRoute(logs: Logs, shares: ShareStore, room: Room, place: PeerSurroundings): Route {
  return route(keyMethods.prove, async ({ vault, seq, committee, nonce }, { caller }) => {
    const index = committee.servers.indexOf(place.transport.self) + 1
    if (index === 0) throw new InvalidError('it is not one of those key servers')
    if (!logs.ledger.state(vault) && !shares.has({ id: vault, committee })) return { status: 'lost' as const }
    await logs.admit(vault, caller, isKeyServer(caller) ? 'follower' : 'party', seq)
    const full = (await room.objection()) !== undefined
    const { state } = logs.follower(vault)
    const isReplaced = state.head.seq >= seq && !equalBytes(shareIdOf(state.committee), shareIdOf(committee))
    if (isReplaced || state.removal?.purged) throw new ConflictError('its log no longer uses that key')
    try {
      const share = shares.shareUnder(vault, shareIdOf(committee))
      if (!share && logs.serves(state)) shares.verify(state)
      if (!share) return { status: 'lost' as const }
      const proof = proveShare({ commitments: committee.commitments, nonce }, index, share, place.random)
      place.journal.count('share_proofs_total')
      return { status: 'proved' as const, proof, full }
    } catch (error) {
      if (error instanceof DamagedError && shares.has({ id: vault, committee }))
        return { status: 'damaged' as const, full }
      throw error
    }
  })
}
