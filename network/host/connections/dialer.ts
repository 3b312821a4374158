import { DeniedError, type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { type AddressBook, slowMs, splitAddress } from '../discovery/address-book.ts'
import type { Attestation } from '../handshake/attestation.ts'
import type { Node } from '../libp2p/libp2p-node.ts'
import { ConnectionLostError, dialFailure } from '../reasons.ts'
import { firstSuccess, SharedWork } from '../waiting.ts'
import type { Session } from './session.ts'
import type { Sessions } from './sessions.ts'

export const circuit = '/p2p-circuit'
const nextAddressMs = 500
const lookUpAfterMs = 1500

/** What the parts of a host share. */
export interface Core {
  own: Attestation
  book: AddressBook
  sessions: Sessions
  node: Node
  stopped: AbortSignal
}

/** A refusal ends the search as a success does: another address would lead to the same verdict. */
type Outcome = Session | DeniedError

function firstError(error: unknown): StrewError {
  return error instanceof AggregateError ? firstError(error.errors[0]) : dialFailure(error)
}

export class Dialer {
  /** Looks for a peer's newest announcement. */
  locate: (peer: PeerId) => Promise<void> = async () => {}
  prepareCircuits: () => Promise<unknown> = async () => {}
  readonly #core: Core
  readonly #dials = new SharedWork<string, Outcome>()
  readonly #awaited = new Map<PeerId, Set<(session: Session) => void>>()

  constructor(core: Core) {
    this.#core = core
    core.sessions.opened.add((session) => {
      for (const resolve of this.#awaited.get(session.id) ?? []) resolve(session)
    })
  }

  isDialling(peer: PeerId): boolean {
    return this.#awaited.has(peer)
  }

  /** A session with the peer, through the addresses that are known. */
  connect(peer: PeerId): Promise<Session> {
    return this.#obtain(peer, () => this.#dialRoutes(peer, this.#core.book.routesTo(peer)))
  }

  /** The same, but if those addresses fail it asks other peers for newer ones. */
  reach(peer: PeerId): Promise<Session> {
    const { book, own } = this.#core
    return this.#obtain(peer, () => {
      const tried = book.routesTo(peer)
      const elsewhere = async () => {
        await this.locate(peer)
        const untried = book.routesTo(peer).filter((route) => !tried.includes(route))
        return this.#dialRoutes(peer, untried)
      }
      if (tried.length === 0) return elsewhere()
      return firstSuccess(own.clock, lookUpAfterMs, [() => this.#dialRoutes(peer, tried), elsewhere])
    })
  }

  /** Tries for a direct connection beside a circuit. */
  async goDirect(peer: PeerId): Promise<void> {
    const direct = this.#core.book.routesTo(peer).filter((route) => !route.endsWith(circuit))
    await this.#dialRoutes(peer, direct)
  }

  async #obtain(peer: PeerId, dial: () => Promise<Outcome>): Promise<Session> {
    const { own, sessions, book, stopped } = this.#core
    stopped.throwIfAborted()
    const existing = sessions.best(peer)
    if (existing) return existing
    if (own.policy.revokedPeers.includes(peer)) {
      throw new DeniedError(`the certificate of ${book.get(peer)?.certificate.name ?? peer} is revoked`)
    }
    // The peer may dial first, as one does that has just restarted.
    const inbound = Promise.withResolvers<Session>()
    const waiting = this.#awaited.get(peer) ?? new Set()
    this.#awaited.set(peer, waiting.add(inbound.resolve))
    const cancel = own.clock.after(slowMs, () => book.markSlow(peer))
    try {
      const outcome = await Promise.race([dial(), inbound.promise])
      if (outcome instanceof DeniedError) throw outcome
      return outcome
    } catch (error) {
      sessions.blame(peer, firstError(error))
      throw firstError(error)
    } finally {
      cancel()
      waiting.delete(inbound.resolve)
      if (waiting.size === 0) this.#awaited.delete(peer)
    }
  }

  async #dialRoutes(peer: PeerId, routes: string[]): Promise<Outcome> {
    if (routes.length === 0) throw new UnavailableError('no peer knows its address')
    const directFirst = routes.toSorted((a, b) => Number(a.endsWith(circuit)) - Number(b.endsWith(circuit)))
    const attempts = directFirst.map(
      (route) => () => this.#dials.run(`${route} ${peer}`, () => this.#dial(peer, route)),
    )
    return firstSuccess(this.#core.own.clock, nextAddressMs, attempts)
  }

  async #dial(peer: PeerId, route: string): Promise<Outcome> {
    const { node, sessions, stopped } = this.#core
    if (route.endsWith(circuit)) await this.#connectToCarrier(route.slice(0, -circuit.length))
    try {
      const session = sessions.on(await node.dial(`${route}/p2p/${peer}`, stopped))
      if (!session) throw new ConnectionLostError()
      return session
    } catch (error) {
      if (error instanceof DeniedError) return error
      throw error
    }
  }

  async #connectToCarrier(address: string): Promise<void> {
    const { book, own, sessions } = this.#core
    const { peer, route } = splitAddress(address)
    if (peer === own.id) throw new UnavailableError('it has lost its connection to this relay')
    await this.prepareCircuits()
    if (sessions.best(peer)?.connection.direct) return
    const direct = [...new Set([route, ...book.routesTo(peer)])].filter((other) => !other.includes(circuit))
    const outcome = await this.#dialRoutes(peer, direct).catch(firstError)
    if (outcome instanceof Error) throw new UnavailableError(`its relay failed: ${outcome.message}`)
  }
}
