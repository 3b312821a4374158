import { ConflictError, DeniedError, NotFoundError, present } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { isDraining } from '../../network/drain.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import { isKeyServer } from '../../network/transport.ts'
import { convicted } from '../../protocol/heal/dealings.ts'
import { healMethods, pulseMethods } from '../../protocol/heal/protocol.ts'
import { checkConsents, checkPlan } from '../../protocol/log/heal-rules.ts'
import { consent, type Plan, planHash } from '../../protocol/log/plan.ts'
import type { Addressed } from '../../protocol/log/protocol.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import type { Bearings } from '../bearings.ts'
import type { Logs } from '../logs.ts'
import type { Recovery } from '../recovery/index.ts'
import type { Room } from '../room.ts'
import type { ShareStore } from '../share-store.ts'
import type { Dealer } from './dealer.ts'
import type { Judge } from './judge.ts'
import { takeShare } from './taking.ts'

export interface HealingParts {
  logs: Logs
  shares: ShareStore
  bearings: Bearings
  room: Room
  recovery: Recovery
}

interface RouteParts extends HealingParts {
  judge: Judge
  dealer: Dealer
  /** Told when this server has consented to a driver's plan. */
  onConsent(vault: VaultId): void
}

/** A vault with only its first entry is still being made, or was given up half made. */
export function isInCare({ logs, recovery }: HealingParts, state: VaultState): boolean {
  const isMade = state.head.seq > 0 || state.escrow !== undefined
  return (
    state.healing !== undefined && isMade && logs.serves(state) && !state.removal?.purged && recovery.isInUse(state)
  )
}

function requireKeyServer(caller: Caller, plan?: Plan): void {
  if (!isKeyServer(caller)) throw new DeniedError('only a key server asks that')
  if (plan && plan.driver !== caller.id) throw new DeniedError('only its driver brings a plan')
}

export function healingRoutes(parts: RouteParts, place: PeerSurroundings): Route[] {
  const { logs, shares, bearings, room, recovery, judge, dealer } = parts
  const reach = ({ vault, seq }: Addressed, caller: Caller) => logs.admit(vault, caller, 'follower', seq)
  return [
    route(pulseMethods.keyserver, async (_, { caller }) => {
      requireKeyServer(caller)
      const calmMs = Math.floor(place.clock.elapsed() - shares.stirredAtMs)
      return { draining: await isDraining(place.disk), full: room.reserve.isSpent, calmMs }
    }),

    route(healMethods.follow, async ({ vault, servers, seq }, { caller, signal }) => {
      requireKeyServer(caller)
      const isNew = !logs.ledger.state(vault)
      const objection = isNew && (await room.objection())
      if (objection) throw objection
      // Members' accounts must go wherever their vault does.
      if (isNew) await recovery.learnFrom(servers)
      const follower = logs.follower(vault)
      if (isNew || follower.state.head.seq < seq) await follower.read(servers, signal)
      return {}
    }),

    route(healMethods.consent, async (request, { caller }) => {
      const { vault, plan, evidence } = request
      requireKeyServer(caller, plan)
      const state = await reach(request, caller)
      checkPlan(state, plan)
      if (!isInCare(parts, state)) throw new NotFoundError("it is not one of this vault's key servers")
      logs.requireShare(state)
      await bearings.require(vault)
      if (bearings.later(state)) throw new ConflictError('it lacks entries that a storage peer has')
      const cheats = await Promise.all(evidence.map((one) => convicted(vault, one)))
      const peers = await judge.weigh(state, plan, cheats)
      if (peers.length > 0) return { status: 'others first' as const, peers }
      const now = present(logs.ledger.state(vault))
      checkPlan(now, plan)
      parts.onConsent(vault)
      const given = consent.sign(place.identity, planHash(vault, plan))
      return { status: 'given' as const, consent: given, dealings: dealer.deal(now, plan) }
    }),

    route(healMethods.take, async (request, { caller, signal }) => {
      requireKeyServer(caller, request.plan)
      await reach(request, caller)
      return takeShare(parts, place, request, signal)
    }),

    route(healMethods.part, async (request, { caller }) => {
      const { vault, plan, consents, dealing } = request
      requireKeyServer(caller)
      checkConsents(await reach(request, caller), plan, consents)
      return { part: dealer.partFor(vault, plan, dealing, caller.id) }
    }),
  ]
}
