import { DeniedError, messageOf, NotFoundError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { drainEveryMs, isDraining, type Remainder, reportDrain } from '../../network/drain.ts'
import { Pace } from '../../network/pace.ts'
import { alive, call, type Route, route, serve } from '../../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import { repeat, sleep } from '../../platform/clock.ts'
import { Budget } from '../../platform/turns.ts'
import { auditorMethods } from '../../protocol/audit/protocol.ts'
import { pulseMethods } from '../../protocol/heal/protocol.ts'
import { scrubDaily } from '../../protocol/log/ledger.ts'
import { type Addressed, logMethods } from '../../protocol/log/protocol.ts'
import { refusalFor, standingOf } from '../../protocol/log/state.ts'
import { gather } from '../../protocol/quorum.ts'
import { Balancer } from './balancer.ts'
import { Books } from './books.ts'
import { Keeper } from './keeper.ts'

const firstSearchMs = 500
const maxPauseMs = 60_000
const leastGracePauseMs = 500
/** However often it is woken, a vault rests this long between rounds. */
const leastPauseMs = 100
const vaultsAtOnce = 4
const maxVaults = 100_000
/** Anyone admitted can name a vault that does not exist, and looking for one takes a while. */
const maxUnreadVaults = 16
const maxCallersPerVault = 1000
/** A survey costs every peer a quote, and key servers that join announce themselves. */
const surveyEveryMs = 3_600_000

interface Ward {
  keeper: Keeper
  woken: AbortController
  watching: Promise<void>
}

/** Audits and repairs the vaults that are delegated to this peer, with no owner and no key to their contents. */
class Auditor {
  readonly #books: Books
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #pace: Pace
  readonly #balancer: Balancer
  readonly #wards = new Map<VaultId, Ward>()
  readonly #unread = new Set<VaultId>()
  readonly #rounds = new Budget(vaultsAtOnce)
  #surveyedAtMs = Number.NEGATIVE_INFINITY

  constructor(books: Books, place: PeerSurroundings, signal: AbortSignal) {
    this.#books = books
    this.#place = place
    this.#signal = signal
    this.#pace = new Pace(place.clock)
    this.#balancer = new Balancer(books.ledger, place, signal)
  }

  pauseMs(): number {
    const { auditEveryMs, repairGraceMs } = this.#place.timings()
    return Math.min(maxPauseMs, auditEveryMs, Math.max(leastGracePauseMs, repairGraceMs / 2))
  }

  routes(): Route[] {
    return [
      route(auditorMethods.wake, (request, { caller }) => this.#wake(request, caller)),
      route(auditorMethods.history, async ({ vault, seq }, { caller }) => {
        const verifier = this.#wards.get(vault)?.keeper.verifier
        if (!verifier) throw new NotFoundError('it has not found the vault yet')
        const known = this.#books.ledger.state(vault)
        const state = known && known.head.seq >= seq ? known : await verifier.log.sync()
        if (!standingOf(state, caller)) throw new DeniedError(refusalFor(state, caller))
        return verifier.records.history()
      }),
      route(pulseMethods.auditor, async () => ({ draining: await isDraining(this.#place.disk) })),
      route(alive, () => ({})),
    ]
  }

  #wake({ vault, servers }: Addressed, caller: Caller) {
    if (caller.kind === 'guest') throw new DeniedError('a guest has no vaults')
    const isUnread = (id: VaultId) => !this.#books.ledger.state(id)
    for (const id of this.#unread) if (!this.#wards.has(id) || !isUnread(id)) this.#unread.delete(id)
    if (isUnread(vault) && !this.#wards.has(vault)) {
      if (this.#unread.size >= maxUnreadVaults) return {}
      this.#unread.add(vault)
    }
    // Only key servers are asked about a vault, whoever the caller names.
    const hints = servers.filter((server) => this.#place.directory.known(server)?.roles.includes('keyserver'))
    const ward = this.watch(vault, hints)
    if (caller.kind === 'peer' && ward && ward.keeper.callers.size < maxCallersPerVault)
      ward.keeper.callers.add(caller.id)
    ward?.woken.abort()
    return {}
  }

  /** Asks the key servers which vaults name this peer as their auditor. */
  async search(): Promise<void> {
    const { directory, clock } = this.#place
    const signal = this.#signal
    for (const vault of this.#books.ledger.vaults()) this.watch(vault, [])
    if (clock.elapsed() - this.#surveyedAtMs > surveyEveryMs) {
      await directory.survey(signal)
      this.#surveyedAtMs = clock.elapsed()
    }
    const servers = (await directory.ready('keyserver', 1, signal)).map(({ id }) => id)
    await gather(servers, async (server) => {
      const { vaults } = await call(this.#place, server, logMethods.vaults, {}, { signal })
      for (const vault of vaults) this.watch(vault, [server])
    })
  }

  watch(vault: VaultId, hints: readonly PeerId[]): Ward | undefined {
    if (this.#signal.aborted) return undefined
    let ward = this.#wards.get(vault)
    if (!ward && this.#wards.size < maxVaults) {
      const keeper = new Keeper(this.#books, this.#place, vault, this.#pace, this.#balancer, this.#signal)
      ward = { keeper, woken: new AbortController(), watching: Promise.resolve() }
      this.#wards.set(vault, ward)
      ward.watching = this.#keep(vault, ward).catch((error: unknown) => this.complain(error, vault))
    }
    if (ward && hints.length > 0) ward.keeper.verifier.log.hints = hints
    return ward
  }

  async #keep(vault: VaultId, ward: Ward): Promise<void> {
    const { clock, journal } = this.#place
    const signal = this.#signal
    const { troubles } = ward.keeper
    try {
      journal.gauge('audited_vaults', this.#wards.size)
      for (;;) {
        await sleep(clock, leastPauseMs, signal)
        ward.woken = new AbortController()
        const outcome = await this.#rounds
          .run(1, () => ward.keeper.round(), signal)
          .then((outcome) => {
            troubles.roundEnded()
            return outcome
          })
          .catch((error: unknown) => {
            this.complain(error, vault)
            if (!signal.aborted) troubles.roundFailed(error)
            // A vault that could never be read is found again by a search, if it exists.
            return this.#books.ledger.state(vault) || this.#books.ledger.isRotten(vault) ? 'done' : 'over'
          })
        signal.throwIfAborted()
        journal.count('audit_rounds_total')
        if (outcome === 'over') {
          troubles.roundEnded()
          troubles.unrepaired(undefined)
          return this.#books.forget(vault)
        }
        const pauseMs = outcome === 'more' ? 0 : Math.max(0, this.pauseMs() - leastPauseMs)
        await sleep(clock, pauseMs, AbortSignal.any([signal, ward.woken.signal])).catch(() => {})
      }
    } finally {
      this.#wards.delete(vault)
      journal.gauge('audited_vaults', this.#wards.size)
    }
  }

  /** The vaults that still count on this peer while it is being drained. Key servers are asked for any that are new. */
  async remainders(): Promise<Remainder[]> {
    const { directory, transport } = this.#place
    await this.search()
    const others = (await directory.ready('auditor', 2, this.#signal)).filter(({ id }) => id !== transport.self)
    return [...this.#wards.keys()].map((vault) => {
      const causes = [
        others.length === 0 && 'No other auditor is ready. Give a peer that role.',
        this.#books.ledger.state(vault)?.format === 1 &&
          `It is of format 1. Its owner runs \`strew vault upgrade ${vault}\`, or \`strew audit delegate\` with another auditor.`,
      ]
      return { vault, audits: 1, stuck: causes.find((cause) => typeof cause === 'string') }
    })
  }

  complain(error: unknown, vault?: VaultId): void {
    if (!this.#signal.aborted) this.#place.journal.warn('auditing failed', { vault, reason: messageOf(error) })
  }

  async stopped(): Promise<void> {
    await Promise.all([...this.#wards.values()].map(({ watching }) => watching))
  }
}

export async function startAuditor(place: PeerSurroundings): Promise<RunningRole> {
  const stopping = new AbortController()
  const books = await Books.open(place)
  const auditor = new Auditor(books, place, stopping.signal)
  const stopServing = await serve(place, auditor.routes())
  const scrubbing = scrubDaily(books.ledger, place.clock, stopping.signal, (error) => auditor.complain(error))
  let searches = 0
  const searching = repeat(
    place.clock,
    () => (searches++ === 0 ? firstSearchMs : auditor.pauseMs()),
    stopping.signal,
    () => auditor.search(),
    (error) => auditor.complain(error),
  )
  const tellDrain = () => reportDrain(place.disk, 'auditor', () => auditor.remainders())
  const draining = repeat(
    place.clock,
    () => drainEveryMs,
    stopping.signal,
    tellDrain,
    (error) => auditor.complain(error),
  )
  return {
    async stop() {
      stopping.abort()
      await Promise.all([stopServing(), searching, scrubbing, draining, auditor.stopped()])
      books.database.close()
    },
  }
}
