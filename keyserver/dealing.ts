import { equalBytes } from '../crypto/bytes.ts'
import { DeniedError, InvalidError } from '../crypto/errors.ts'
import { encodeRecord } from '../crypto/record.ts'
import { verifyKeyShare } from '../crypto/threshold/sharing.ts'
import { type Route, route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { keyMethods } from '../protocol/keys/protocol.ts'
import { maxOwnedVaults } from '../protocol/limits.ts'
import { applyFirstEntry } from '../protocol/log/rules.ts'
import { standingOf } from '../protocol/log/state.ts'
import type { Logs } from './logs.ts'
import type { Recovery } from './recovery/index.ts'
import type { Room } from './room.ts'
import type { ShareStore } from './share-store.ts'

/** Takes a share from a vault's owner, after checking it against the commitments. */
export function dealRoute(
  logs: Logs,
  shares: ShareStore,
  recovery: Recovery,
  room: Room,
  place: PeerSurroundings,
): Route {
  return route(keyMethods.deal, async ({ vault, servers, first, committee, share }, { caller, signal }) => {
    if (caller.kind !== 'client') throw new DeniedError("only a vault's owner deals shares")
    const index = committee.servers.indexOf(place.transport.self) + 1
    if (index === 0 || !verifyKeyShare(committee.commitments, index, share)) {
      throw new InvalidError('the share does not match its commitments')
    }
    // A whole log would use up the reserve, which is for the vaults that are here.
    const objection = logs.ledger.state(vault) ? undefined : await room.objection()
    if (objection) throw objection
    // The vault may outlive its present key servers, and its members' accounts must go wherever it does.
    if (!first || !recovery.knows(caller.device.user)) await recovery.learnFrom(servers)
    const follower = logs.follower(vault)
    if (!first) {
      // Before the log can move here, this server must have it. Only the owner may make it fetch all of that.
      await follower.begin(servers, signal)
      if (follower.state.owner === caller.device.user) await follower.read(servers, signal)
    }
    const state = logs.ledger.state(vault) ?? (first ? applyFirstEntry(first).state : follower.state)
    if (standingOf(state, caller) !== 'owner') throw new DeniedError("only a vault's owner deals shares")
    if (state.escrow) throw new InvalidError("an escrow's shares are dealt with the root key")
    if (first) {
      if (state.id !== vault || !equalBytes(encodeRecord(state.committee), encodeRecord(committee))) {
        throw new InvalidError("the share is not for the vault's key servers")
      }
      if (logs.ownedCount(state.owner) >= maxOwnedVaults)
        throw new InvalidError(`a user owns at most ${maxOwnedVaults} vaults`)
    }
    shares.keep(vault, committee, share)
    if (first) logs.ledger.append(vault, [{ entry: first }])
    return {}
  })
}
