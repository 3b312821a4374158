import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { ConflictError, present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { type PeerSurroundings, sharesEveryMsOf } from '../../network/surroundings.ts'
import { isShareFlaw } from '../../protocol/audit/share-audit.ts'
import { maxClockSkewMs } from '../../protocol/limits.ts'
import { fewestHolders, mostLeaving } from '../../protocol/log/heal-rules.ts'
import type { Departure, NewAuditor, NewShares, Plan } from '../../protocol/log/plan.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { gather, nameOf } from '../../protocol/quorum.ts'
import { Proofs } from './proofs.ts'
import { lineOfSuccession, type Vacancy } from './succession.ts'
import type { Watch } from './watch.ts'

/** However short `repair.grace` is, a server gets this long to take a share before it is passed over. */
const leastPatienceMs = 30_000
const maxPassedOver = 8

/** How a vault's key servers stand just now. */
interface Standing {
  /** Those that have proved their share, and have not been caught cheating. */
  sound: PeerId[]
  /** Those that answer, and have none that is of use. */
  lacking: PeerId[]
  departing: Map<PeerId, Departure[]>
  /** How many seats may change now. */
  allowance: number
}

/** `waiting`: something is amiss that no change can mend yet. `vacant`: it lacks a successor. */
export type Finding = { change: Plan['change'] } | { idle: 'well' | 'waiting' } | { vacant: PeerId[] }

export interface Hearsay {
  /** Peers that others have put forward. */
  suggested: readonly PeerId[]
  /** Dealers against whom this server has checked the evidence. */
  cheats: readonly PeerId[]
}

/** Decides, from what this server sees for itself, which change a vault is due. It proposes and consents by one rule. */
export class Judge {
  readonly #place: PeerSurroundings
  readonly #watch: Watch
  readonly #signal: AbortSignal
  readonly proofs: Proofs
  /** For each vault, since when each of some things has held. */
  readonly #since = new Map<VaultId, Map<string, { what: string; sinceMs: number }>>()

  constructor(place: PeerSurroundings, watch: Watch, signal: AbortSignal) {
    this.#place = place
    this.#watch = watch
    this.#signal = signal
    this.proofs = new Proofs(place, watch, signal)
  }

  forget(vault: VaultId): void {
    this.#since.delete(vault)
    this.proofs.forget(vault)
  }

  /** For how many grace periods `subject` has been `what`, each time that it was looked at. */
  #graces(vault: VaultId, subject: string, what: string | undefined): number {
    const { clock, timings } = this.#place
    const all = this.#since.get(vault) ?? new Map<string, { what: string; sinceMs: number }>()
    this.#since.set(vault, all)
    if (what === undefined) all.delete(subject)
    else if (all.get(subject)?.what !== what) all.set(subject, { what, sinceMs: clock.elapsed() })
    const forMs = clock.elapsed() - (all.get(subject)?.sinceMs ?? clock.elapsed())
    return Math.floor(forMs / Math.max(leastPatienceMs, timings().repairGraceMs))
  }

  /** A time in the future comes from clocks that were wrong, and must hold nothing up. */
  #isPast(timeMs: number, byMs: number): boolean {
    const nowMs = this.#place.clock.now()
    return timeMs + byMs <= nowMs || timeMs > nowMs + maxClockSkewMs
  }

  /** Whether the shares are old, or a server that was revoked still has one. */
  areSharesDue({ healing, committee }: VaultState): boolean {
    const { renewedMs, without } = present(healing)
    const isRevoked = (server: PeerId) => this.#watch.departures(server).includes('revoked')
    return (
      this.#isPast(renewedMs, sharesEveryMsOf(this.#place.timings())) ||
      committee.servers.some((server) => isRevoked(server) && !without.includes(server))
    )
  }

  lacksAuditor({ healing, auditor }: VaultState): boolean {
    return healing?.wantsAuditor === true && (!auditor || this.#watch.departures(auditor.peer).length > 0)
  }

  /**
   * Called in each round, since a vacancy that was feigned for a moment must not go on widening the choice of successors.
   * Returns whether new shares have been due for two grace periods.
   */
  review(state: VaultState): boolean {
    const { id, committee } = state
    const { cheats, order, renewedMs } = present(state.healing)
    const since = this.#since.get(id)
    const isVacant = (server: PeerId) => this.#watch.departures(server).length > 0 || cheats.includes(server)
    for (const server of committee.servers) {
      const isShareless = since?.has(server) && this.#graces(id, server, 'shareless') > 0
      if (!isVacant(server) && !isShareless) since?.delete(`vacancy of ${server}`)
    }
    if (!this.lacksAuditor(state)) since?.delete('vacancy of auditor')
    const isDue = order.heal !== 'off' && (committee.servers.some(isVacant) || this.areSharesDue(state))
    return this.#graces(id, 'due', isDue ? String(renewedMs) : undefined) >= 2
  }

  async #examine(state: VaultState, caught: readonly PeerId[], afresh = false): Promise<Standing> {
    const { servers, commitments } = state.committee
    const { seatedMs, cheats } = present(state.healing)
    await gather(servers, (server) => this.#watch.ask(server, 'keyserver'))
    const statusOf = await this.proofs.examine(state, afresh)
    const isCheat = (server: PeerId) => cheats.includes(server) || caught.includes(server)
    const departing = new Map<PeerId, Departure[]>()
    for (const server of servers) {
      const isUseless = this.#watch.answers(server) && statusOf(server) !== 'sound'
      const departures = [
        ...this.#watch.departures(server),
        ...(cheats.includes(server) ? (['cheated'] as const) : []),
        ...(this.#graces(state.id, server, isUseless ? 'shareless' : undefined) > 0 ? (['shareless'] as const) : []),
      ]
      if (departures.length > 0) departing.set(server, departures)
    }
    const sound = servers.filter((server) => statusOf(server) === 'sound' && !isCheat(server))
    const lacking = servers.filter((server) => isShareFlaw(statusOf(server)) && !isCheat(server))
    const isRested = this.#isPast(seatedMs, this.#place.timings().repairGraceMs)
    const allowance = sound.length <= commitments.length ? mostLeaving(state.committee) : Number(isRested)
    return { sound, lacking, departing, allowance }
  }

  /**
   * The line of succession, and for how many grace periods its head has failed to fill the vacancy. Each of those lets
   * one more be passed over, so that a peer which answers and never takes its place holds nothing up for good.
   */
  async #line(state: VaultState, vacancy: Vacancy) {
    const first = (wanted: number) =>
      lineOfSuccession(this.#place, this.#watch, state, { ...vacancy, wanted }, this.#signal)
    const head = await first(vacancy.wanted)
    const what = [toHex(present(state.healing).basis), ...head.map(({ id }) => id)].join()
    const seats = vacancy.role === 'auditor' ? [vacancy.role] : vacancy.leaving
    const graces = Math.min(...seats.map((seat) => this.#graces(state.id, `vacancy of ${seat}`, what)))
    return { line: graces > 0 ? await first(vacancy.wanted + Math.min(graces, maxPassedOver)) : head, graces }
  }

  /** A change leaves no fewer shares, unless some server has held it up for a grace period by not signing for its own. */
  #leastHolders(state: VaultState, { sound }: Standing, cause: NewShares['cause'], graces: number): number {
    const least = cause === 'missing' ? sound.length + 1 : sound.length - Math.min(1, graces)
    return Math.max(least, fewestHolders(state.committee))
  }

  /** New shares are worthless to a server that is away, so they wait for it unless they are needed. */
  #isRenewalDue(state: VaultState): boolean {
    const watch = this.#watch
    const isThere = (server: PeerId) => watch.answers(server) || watch.departures(server).includes('revoked')
    return this.areSharesDue(state) && state.committee.servers.every(isThere)
  }

  #renewalGraces(state: VaultState): number {
    const isDue = this.#isRenewalDue(state)
    return this.#graces(state.id, 'schedule', isDue ? toHex(present(state.healing).basis) : undefined)
  }

  async findNewShares(state: VaultState, { suggested, cheats }: Hearsay): Promise<Finding> {
    const standing = await this.#examine(state, cheats)
    const { sound, lacking, departing, allowance } = standing
    const { servers } = state.committee
    if (state.healing?.order.heal === 'off') {
      const lost = [...new Set([...departing.keys(), ...lacking])]
      return lost.length > 0 ? { vacant: lost } : { idle: 'well' }
    }
    const change = (cause: NewShares['cause'], graces: number, seats: Partial<NewShares> = {}): Finding => {
      const holders = this.#leastHolders(state, standing, cause, graces)
      return { change: { kind: 'shares', cause, servers, leaving: [], holders, cheats: [...cheats], ...seats } }
    }
    // A seat whose share is of no use goes before one that still serves.
    const due = [...departing.keys()]
      .sort((a, b) => Number(sound.includes(a)) - Number(sound.includes(b)))
      .slice(0, allowance)
    const vacancy = { role: 'keyserver', leaving: due, wanted: due.length, suggested } as const
    const { line, graces } = due.length > 0 ? await this.#line(state, vacancy) : { line: [], graces: 0 }
    if (line.length > 0) {
      const going = servers.filter((server) => due.slice(0, line.length).includes(server))
      const successors = line.slice(graces % (line.length - going.length + 1))
      return change('seats', graces, {
        servers: servers.map((server) =>
          going.includes(server) ? present(successors[going.indexOf(server)]).id : server,
        ),
        leaving: going.map((peer) => ({ peer, why: present(departing.get(peer)?.[0]) })),
      })
    }
    const renewalGraces = this.#renewalGraces(state)
    // One that has failed for a grace period is tried again now and then, and in between holds up no renewal.
    const isHopeless = (server: PeerId) => departing.get(server)?.includes('shareless') && this.#isRenewalDue(state)
    if (!lacking.every(isHopeless)) return change('missing', 0)
    if (this.#isRenewalDue(state)) return change('schedule', renewalGraces)
    if (due.length > 0) return { vacant: due }
    return { idle: sound.length === servers.length && departing.size === 0 ? 'well' : 'waiting' }
  }

  async findAuditor(state: VaultState, { suggested }: Hearsay): Promise<Finding> {
    if (!this.lacksAuditor(state)) return { idle: 'well' }
    const [first] = (await this.#line(state, { role: 'auditor', leaving: [], wanted: 1, suggested })).line
    if (!first) return { vacant: state.auditor ? [state.auditor.peer] : [] }
    return { change: { kind: 'auditor', peer: first.id, encryptionKey: first.encryptionKey } }
  }

  /** Throws ConflictError unless this server sees cause for the change. Returns the peers that it passes over, if any. */
  async weigh(state: VaultState, { timeMs, change }: Plan, cheats: readonly PeerId[]): Promise<PeerId[]> {
    insist(Math.abs(timeMs - this.#place.clock.now()) <= maxClockSkewMs, "the driver's clock is not this server's")
    return change.kind === 'auditor' ? this.#weighAuditor(state, change) : this.#weighShares(state, change, cheats)
  }

  async #weighAuditor(state: VaultState, { peer, encryptionKey }: NewAuditor): Promise<PeerId[]> {
    if (state.auditor) await this.#watch.ask(state.auditor.peer, 'auditor')
    insist(this.lacksAuditor(state), 'the auditor is in its place')
    const [first] = (await this.#line(state, { role: 'auditor', leaving: [], wanted: 1, suggested: [peer] })).line
    insist(first && (first.id !== peer || equalBytes(first.encryptionKey, encryptionKey)), 'it finds no such auditor')
    return first.id === peer ? [] : [first.id]
  }

  async #weighShares(state: VaultState, change: NewShares, cheats: readonly PeerId[]): Promise<PeerId[]> {
    const { cause, servers, leaving, holders } = change
    insist(
      change.cheats.every((server) => cheats.includes(server)),
      'it has seen no proof against a cheat that the plan names',
    )
    const known = await this.#examine(state, cheats)
    // The driver may have caught a server whose last proof here still stands.
    const standing =
      cause === 'missing' && known.lacking.length === 0 ? await this.#examine(state, cheats, true) : known
    for (const { peer, why } of leaving)
      insist(
        standing.departing.get(peer)?.includes(why),
        `it does not find ${nameOf(this.#place.directory, peer)} ${why}`,
      )
    insist(leaving.length <= standing.allowance, 'one seat changes in a grace period')
    insist(cause !== 'missing' || standing.lacking.length > 0, 'it finds no share missing')
    insist(cause !== 'schedule' || this.#isRenewalDue(state), 'the shares are not due, or a key server is away')
    const suggested = servers.filter((server) => !state.committee.servers.includes(server))
    const vacancy = {
      role: 'keyserver',
      leaving: leaving.map(({ peer }) => peer),
      wanted: leaving.length,
      suggested,
    } as const
    const { line, graces } =
      cause === 'seats' ? await this.#line(state, vacancy) : { line: [], graces: this.#renewalGraces(state) }
    insist(holders >= this.#leastHolders(state, standing, cause, graces), 'the plan leaves too few shares')
    const ahead = line.map(({ id }) => id)
    if (suggested.every((peer) => ahead.includes(peer))) return []
    const passedOver = ahead.filter((peer) => !suggested.includes(peer))
    insist(passedOver.length > 0, 'a successor does not answer it')
    return passedOver
  }
}

function insist(condition: unknown, objection: string): asserts condition {
  if (!condition) throw new ConflictError(`it does not consent: ${objection}`)
}
