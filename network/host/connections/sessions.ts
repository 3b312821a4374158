import type { Connection } from '@libp2p/interface'
import { type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Clock } from '../../../platform/clock.ts'
import { Allowance } from '../calls/allowance.ts'
import type { AddressBook } from '../discovery/address-book.ts'
import { BusyError } from '../handshake/handshake.ts'
import type { Party } from '../handshake/papers.ts'
import { ConnectionLostError } from '../reasons.ts'
import { controlService, type Session } from './session.ts'

export const maxSessionsOf = { peer: 16, client: 128, guest: 32 }

/** What connections are rationed by: a peer, a user, or the guests of one invitation or user. */
interface Tenant {
  sessions: Set<Session>
  /** The control service has an allowance of its own, so that a challenge never waits behind bulk data. */
  allowances: { bulk: Allowance; control: Allowance }
}

/** A host's attested connections. It keeps the address book's view of each peer's health in step with them. */
export class Sessions {
  readonly opened = new Set<(session: Session) => void>()
  readonly closed = new Set<(session: Session) => void>()
  readonly #book: AddressBook
  readonly #clock: Clock
  readonly #byConnection = new Map<Connection, Session>()
  readonly #byId = new Map<PeerId, Session[]>()
  readonly #tenants = new Map<string, Tenant>()

  constructor(book: AddressBook, clock: Clock) {
    this.#book = book
    this.#clock = clock
    book.isConnected = (peer) => this.#byId.has(peer)
  }

  /** Every session that still serves requests, and so must still be challenged. */
  all(): Session[] {
    return [...this.#byConnection.values()].filter(({ failure }) => !failure)
  }

  on(connection: Connection): Session | undefined {
    return this.#byConnection.get(connection)
  }

  with(id: PeerId): Session[] {
    return (this.#byId.get(id) ?? []).filter(({ usable }) => usable)
  }

  /** A direct connection before a circuit, and the newest: an older one may predate the peer's restart. */
  best(id: PeerId): Session | undefined {
    const usable = this.with(id)
    return usable.findLast(({ connection }) => connection.direct) ?? usable.at(-1)
  }

  /** One session for each connected peer. */
  withPeers(): Session[] {
    return [...this.#byId.keys()].flatMap((id) => this.best(id) ?? []).filter(({ isPeer }) => isPeer)
  }

  checkRoom({ tenant, caller }: Party): void {
    const most = maxSessionsOf[caller.kind]
    if ((this.#tenants.get(tenant)?.sessions.size ?? 0) >= most) {
      throw new BusyError(`one ${caller.kind === 'client' ? 'user' : caller.kind} may hold only ${most} connections`)
    }
  }

  allowanceFor(session: Session, service: string): Allowance {
    return this.#tenantOf(session.proven.party.tenant).allowances[service === controlService ? 'control' : 'bulk']
  }

  add(session: Session): void {
    const { id, connection, proven } = session
    const tenant = this.#tenantOf(proven.party.tenant)
    tenant.sessions.add(session)
    this.#byConnection.set(connection, session)
    this.#byId.set(id, [...(this.#byId.get(id) ?? []), session])
    this.#book.mark(id)
    const remove = () => {
      session.end(new ConnectionLostError())
      this.#byConnection.delete(connection)
      const others = (this.#byId.get(id) ?? []).filter((other) => other !== session)
      if (others.length > 0) this.#byId.set(id, others)
      else this.#byId.delete(id)
      tenant.sessions.delete(session)
      if (tenant.sessions.size === 0) this.#tenants.delete(proven.party.tenant)
      for (const listener of this.closed) listener(session)
    }
    connection.addEventListener('close', remove, { once: true })
    for (const listener of this.opened) listener(session)
  }

  /** Records a failure against a peer, unless a working connection says otherwise. */
  blame(peer: PeerId, error: StrewError): void {
    if (error.kind === 'denied' || !this.best(peer)) this.#book.mark(peer, error)
  }

  /** Called every `tickMs`. */
  watch(): void {
    for (const session of [...this.#byConnection.values()]) {
      const health = session.tick()
      if (health === 'alive') continue
      if (health === 'dead') session.end(new UnavailableError('it stopped answering'))
      if (this.with(session.id).every((other) => other === session)) this.#book.markSlow(session.id)
    }
  }

  endAll(error: StrewError): void {
    for (const session of [...this.#byConnection.values()]) session.end(error)
  }

  #tenantOf(name: string): Tenant {
    let tenant = this.#tenants.get(name)
    if (!tenant) {
      const allowances = { bulk: new Allowance(this.#clock), control: new Allowance(this.#clock) }
      tenant = { sessions: new Set(), allowances }
      this.#tenants.set(name, tenant)
    }
    return tenant
  }
}
