import { DeniedError } from '../../crypto/errors.ts'
import type { PeerId, UserId } from '../../crypto/ids.ts'
import { barredNotice } from '../../network/device.ts'
import type { Route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import type { Logs } from '../logs.ts'
import type { ShareStore } from '../share-store.ts'
import { Accounts } from './accounts.ts'
import { openRecoveryDatabase } from './database.ts'
import { EscrowLogs } from './escrow-logs.ts'
import { EscrowShares } from './escrow-shares.ts'
import { Gossip } from './gossip.ts'
import { recoveryRoutes } from './routes.ts'

/** The part of a key server that keeps users' accounts and escrows. */
export interface Recovery {
  routes: Route[]
  /** The same route, closed to every device that its user has barred. */
  unlessBarred(route: Route): Route
  knows(user: UserId): boolean
  learnFrom(servers: readonly PeerId[]): Promise<void>
  /** False for the log of an escrow that its user's card does not name. */
  isInUse(state: VaultState): boolean
  /** Drops an escrow's log if a card has replaced it. */
  tidy(state: VaultState): void
  /** How many escrows of format 1 count on this server. */
  unhealedEscrows(): number
  /** Call it after `signal` has aborted and the routes are no longer served. */
  close(): Promise<void>
}

export async function startRecovery(
  parts: { logs: Logs; shares: ShareStore },
  place: PeerSurroundings,
  signal: AbortSignal,
): Promise<Recovery> {
  const database = await openRecoveryDatabase(place)
  const shares = new EscrowShares(database, place)
  const escrowLogs = new EscrowLogs(parts)
  const accounts = new Accounts(database, shares, (card) => escrowLogs.dropReplacedBy(card))
  const gossip = new Gossip(accounts, place, signal)
  shares.scrub()
  // A server that was away hears of new bars and escrows before it answers a user.
  const caughtUp = gossip.catchUp()
  const keepingUp = gossip.keepUp()
  return {
    routes: [gossip.route(), ...recoveryRoutes({ accounts, shares, escrowLogs, gossip }, place)],
    unlessBarred: (route) => ({
      ...route,
      async run(request, asked) {
        const { caller } = asked
        if (caller.kind !== 'peer') await caughtUp
        if (caller.kind === 'client' && accounts.isBarred(caller.device)) {
          throw new DeniedError(barredNotice)
        }
        return route.run(request, asked)
      },
    }),
    knows: (user) => accounts.record(user, 'admission') !== undefined,
    learnFrom: (servers) => gossip.catchUp(servers),
    isInUse: ({ id, owner, escrow }) => !escrow || accounts.card(owner)?.log === id,
    tidy({ owner, escrow }) {
      const card = escrow && accounts.card(owner)
      if (card) escrowLogs.dropReplacedBy(card)
    },
    unhealedEscrows: () =>
      shares
        .users()
        .flatMap((user) => accounts.card(user) ?? [])
        .filter(({ log, servers }) => !log && servers.includes(place.transport.self)).length,
    async close() {
      await Promise.all([caughtUp, keepingUp])
      database.close()
    },
  }
}
