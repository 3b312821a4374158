import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { Route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { repeat } from '../../platform/clock.ts'
import { Dealer } from './dealer.ts'
import { Healer } from './healer.ts'
import { Judge } from './judge.ts'
import { type HealingParts, healingRoutes } from './routes.ts'
import { Watch } from './watch.ts'

/** The part of a key server that replaces lost fellows and auditors, and renews shares, with no owner. */
export interface Healing {
  routes: Route[]
  /** Whether this server has lately consented to that key server's plan. */
  hasConsented(vault: VaultId, driver: PeerId): boolean
  /** Whether a key server is revoked, or has been absent for longer than `repair.grace`. */
  isLost(server: PeerId): boolean
  /** Why a vault's key servers cannot mend it by themselves, if they cannot. */
  troubleOf(vault: VaultId): string | undefined
  /** Resolves once `signal` has aborted and all its work has ended. */
  stopped(): Promise<void>
}

export function startHealing(
  parts: HealingParts,
  place: PeerSurroundings,
  signal: AbortSignal,
  complain: (error: unknown) => void,
): Healing {
  const watch = new Watch(parts.logs.ledger.database, place, signal)
  const judge = new Judge(place, watch, signal)
  const dealer = new Dealer(place, parts.shares)
  const healer = new Healer({ ...parts, watch, judge }, place, signal)
  parts.logs.onRebased = (vault) => dealer.withdraw(vault)
  const watching = repeat(
    place.clock,
    () => healer.pauseMs(),
    signal,
    () => healer.round(),
    complain,
  )
  return {
    routes: healingRoutes({ ...parts, judge, dealer, onConsent: (vault) => healer.defer(vault) }, place),
    hasConsented: (vault, driver) => dealer.hasConsented(vault, driver),
    isLost: (server) => watch.departures(server).some((why) => why !== 'draining'),
    troubleOf: (vault) => healer.troubleOf(vault),
    async stopped() {
      await watching
      await healer.stopped()
      dealer.close()
    },
  }
}
