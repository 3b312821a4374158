import type { PeerId } from '../../../crypto/ids.ts'
import { sample } from '../../../crypto/random.ts'
import { sleep } from '../../../platform/clock.ts'
import { addressSchema, maxAddresses } from '../../membership/network-card.ts'
import type { Circuits } from '../connections/circuits.ts'
import type { Control } from '../connections/control.ts'
import { type Core, circuit, type Dialer } from '../connections/dialer.ts'
import type { HostOptions } from '../options.ts'
import { ignore, waitAtMost } from '../waiting.ts'
import { type Dht, replicas } from './dht.ts'
import type { Finder } from './finder.ts'
import type { PeerDirectory } from './peer-directory.ts'

const roundMs = 15_000
const roundsPerGossip = 4
const roundsPerJoin = 40
const firstRejoinMs = 200
const maxRejoinMs = 30_000
/** A dead bootstrap address must not hold up a daemon that is starting. */
const joinWaitMs = 5000

export interface NeighbourhoodParts {
  dialer: Dialer
  control: Control
  finder: Finder
  directory: PeerDirectory
  dht: Dht
  circuits: Circuits
  options: HostOptions
}

const isLocal = (route: string) => /^\/(ip4\/(127|169\.254)\.|ip6\/(::1\/|fe80:))/.test(route)

/** A peer's standing work: it stays connected to its nearest peers, and keeps them told of itself. */
export class Neighbourhood {
  readonly #core: Core
  readonly #parts: NeighbourhoodParts
  readonly #joined = Promise.withResolvers<number>()
  #nap = new AbortController()
  #told = { freeBytes: 0, addresses: '', issuedAtMs: 0 }

  constructor(core: Core, parts: NeighbourhoodParts) {
    this.#core = core
    this.#parts = parts
    const { sessions, own, stopped } = core
    stopped.addEventListener('abort', () => this.wake())
    parts.control.needs = ({ id }) =>
      sessions.with(id).length <= 1 && (core.book.neighbours(replicas).includes(id) || parts.circuits.involves(id))
    parts.circuits.onChange = () => this.refreshAddresses()
    sessions.opened.add((session) => {
      const { shown } = session.proven
      if (shown.kind === 'peer' && shown.announcement !== own.announcement().signed) parts.control.announce(session)
      // A peer behind NAT can often dial the peer that could not dial it.
      const { direct, direction } = session.connection
      if (session.isPeer && !direct && direction === 'inbound') parts.dialer.goDirect(session.id).catch(ignore)
    })
  }

  joined(): Promise<number> {
    return this.#joined.promise
  }

  /** Runs the next round now. */
  wake(): void {
    this.#nap.abort()
  }

  /** Whether it is full matters at once. Other changes go out with the next round. */
  setSpace(freeBytes: number, usedBytes: number): void {
    const { own } = this.#core
    if (freeBytes === own.offer.freeBytes) return
    own.revise({ freeBytes, usedBytes })
    if ((freeBytes === 0) !== (this.#told.freeBytes === 0)) this.tell()
  }

  /** Interfaces come and go, so the addresses of a wildcard listener are read afresh. */
  refreshAddresses(): void {
    const { node, own } = this.#core
    const { options, circuits } = this.#parts
    const bare = (address: object | string) => String(address).replace(`/p2p/${own.id}`, '')
    const listening = node.components.transportManager
      .getAddrs()
      .map(bare)
      .filter((route) => !route.includes(circuit))
    const reachable = listening.every(isLocal) ? listening : listening.filter((route) => !isLocal(route))
    const direct = options.announceAddresses?.length ? options.announceAddresses.map(bare) : reachable
    const carried = circuits
      .routes()
      .filter((route) => addressSchema.safeParse(route).success)
      .slice(0, maxAddresses / 2)
    const addresses = [...direct.slice(0, maxAddresses - carried.length), ...carried]
    if (addresses.join() === this.#told.addresses) return
    own.revise({ addresses })
    this.tell()
  }

  /** Sends the announcement to everyone connected, clients too. */
  tell(): void {
    const { own, sessions } = this.#core
    const { addresses, freeBytes, issuedAtMs } = own.announcement()
    this.#told = { freeBytes, addresses: addresses.join(), issuedAtMs }
    for (const session of sessions.all()) this.#parts.control.announce(session)
  }

  async run(): Promise<void> {
    const { own, book, sessions, stopped } = this.#core
    let rejoinMs = firstRejoinMs
    for (let round = 0; !stopped.aborted; round++) {
      this.#nap = new AbortController()
      const joining = round % roundsPerJoin === 0 || sessions.withPeers().length === 0
      await waitAtMost(own.clock, joinWaitMs, this.#round(round, joining))
      const met = sessions.withPeers().length
      this.#joined.resolve(met)
      // Peers that are not up yet may be in a moment. Peers that refuse this one will do so for a while.
      const leastMs = book.shutOut ? roundMs : 0
      rejoinMs = met > 0 ? firstRejoinMs : Math.min(maxRejoinMs, Math.max(leastMs, 2 * rejoinMs))
      await sleep(own.clock, met > 0 ? roundMs : rejoinMs, this.#nap.signal).catch(ignore)
      if (met > 0 || sessions.withPeers().length === 0) continue
      // Another peer found this one while it was alone, and it has yet to look around.
      round = -1
    }
    this.#joined.resolve(0)
  }

  async #round(round: number, joining: boolean): Promise<void> {
    const { own, book, sessions } = this.#core
    const { finder, dht, dialer, control, directory, circuits } = this.#parts
    this.refreshAddresses()
    if (round > 0 && round % roundsPerJoin === 0) own.revise({})
    if (round > 0 && (joining || this.#hasNews())) this.tell()
    if (joining) {
      await this.#outbidOldSelf(await finder.askAnyone())
      await dht.walk(own.id)
    } else if (round % roundsPerGossip === 0) {
      for (const session of sample(own.random, sessions.withPeers(), 1)) control.askForPeers(session).catch(ignore)
      book.forgetDeparted()
    }
    for (const peer of book.neighbours(replicas)) dialer.connect(peer).catch(ignore)
    // Bootstrap peers are tried too, so that the two sides of a healed partition find each other.
    const wanted = [...book.nearest(own.id).slice(0, 2 * replicas), ...book.bootstrap.keys()]
    finder.retry([...new Set(wanted)].filter((peer) => book.isDue(peer)))
    await circuits.keepReservations()
    directory.republish().catch(ignore)
  }

  /**
   * Others may hold an announcement from a time when this peer's clock was ahead, which its folder has since forgotten.
   * They would keep that one, with its old addresses and certificate, until a later one came.
   */
  async #outbidOldSelf(asked: PeerId): Promise<void> {
    const { own, sessions } = this.#core
    const session = sessions.best(asked)
    if (session) await this.#parts.control.askForPeers(session, own.id).catch(ignore)
    if (own.announcement().issuedAtMs > Math.max(this.#told.issuedAtMs, own.clock.now())) this.tell()
  }

  /** Each neighbour checks and stores an announcement, so small changes of free space are not worth one. */
  #hasNews(): boolean {
    return Math.abs(this.#core.own.offer.freeBytes - this.#told.freeBytes) > this.#told.freeBytes / 50
  }
}
