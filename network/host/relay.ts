import { circuitRelayServer, circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { type AbortOptions, type PeerId as Libp2pId, type Stream, start, stop } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { sample } from '../../crypto/random.ts'
import { type Core, circuit } from './dialer.ts'
import type { Session } from './session.ts'
import { ignore } from './waiting.ts'

const wantedRelays = 2
const maxReservations = 64
const maxCircuitsPerConnection = 256

/** Members of libp2p's classes that its interfaces leave out. */
interface RelayTransport {
  reservationStore: { addRelay(relay: Libp2pId, type: 'configured'): Promise<unknown> }
}

interface RelayServer {
  reservations: { has(peer: Libp2pId): boolean }
  handleConnect(hop: { stream: { unwrap(): Stream } }, options: AbortOptions): Promise<void>
  stopHop(stop: unknown, options: AbortOptions): Promise<Stream | undefined>
}

/** Stops reading `from` while `to` has a backlog, and ends `from` with it. */
function throttle(from: Stream, to: Stream): void {
  const adjust = () =>
    queueMicrotask(() => {
      if (to.writableNeedsDrain && from.readStatus === 'readable') from.pause()
      if (!to.writableNeedsDrain && from.readStatus === 'paused') from.resume()
    })
  from.addEventListener('message', adjust)
  to.addEventListener('drain', adjust)
  to.addEventListener('close', ({ error }) => error && from.abort(new UnavailableError('the other end has gone')))
}

/** libp2p's relay queues without bound what a slow receiver has not taken. Both halves of a circuit share `options`. */
function addBackpressure(server: RelayServer): void {
  const [handleConnect, stopHop] = [server.handleConnect.bind(server), server.stopHop.bind(server)]
  const destinations = new WeakMap<AbortOptions, Stream | undefined>()
  server.stopHop = async (request, options) => {
    destinations.set(options, await stopHop(request, options))
    return destinations.get(options)
  }
  server.handleConnect = async (hop, options) => {
    await handleConnect(hop, options)
    const destination = destinations.get(options)
    if (!destination) return
    const source = hop.stream.unwrap()
    throttle(source, destination)
    throttle(destination, source)
  }
}

/** Circuit relay. Every host can dial through a relay, every reachable peer is one, and a peer behind NAT uses two. */
export class Relays {
  onChange: () => void = ignore
  readonly #core: Core
  readonly #behindNat: boolean
  readonly #transport: RelayTransport
  readonly #server: RelayServer | undefined
  readonly #reserved = new Set<Session>()
  #reserving: Promise<void> = Promise.resolve()

  private constructor(core: Core, behindNat: boolean) {
    const { components } = core.node
    this.#core = core
    this.#behindNat = behindNat
    const transport = circuitRelayTransport({ maxInboundStopStreams: maxCircuitsPerConnection })(components)
    components.transportManager.add(transport)
    this.#transport = transport as typeof transport & RelayTransport
    if (core.own.isPeer && !behindNat) {
      // Only attested hosts can open a stream, so circuits need no limit on time or bytes.
      const server = circuitRelayServer({
        reservations: { maxReservations, applyDefaultLimit: false },
        maxInboundHopStreams: maxCircuitsPerConnection,
        maxOutboundStopStreams: maxCircuitsPerConnection,
      })(components)
      this.#server = server as typeof server & RelayServer
      addBackpressure(this.#server)
    }
    if (!behindNat) return
    core.sessions.opened.add(() => void this.keepReservations())
    core.sessions.closed.add((session) => {
      if (!this.#reserved.delete(session) || core.stopped.aborted) return
      this.onChange()
      void this.keepReservations()
    })
  }

  static async start(core: Core, behindNat: boolean): Promise<Relays> {
    const relays = new Relays(core, behindNat)
    await start(relays.#transport, relays.#server)
    return relays
  }

  async stop(): Promise<void> {
    await this.#reserving
    await stop(this.#server, this.#transport)
  }

  /** Whether `peer` is a relay of this peer, or relies on it as one. */
  involves(peer: PeerId): boolean {
    return (
      [...this.#reserved].some(({ id }) => id === peer) ||
      (this.#server?.reservations.has(peerIdFromString(peer)) ?? false)
    )
  }

  routes(): string[] {
    const addressesOf = (id: PeerId) => this.#core.book.routesTo(id).slice(0, 2)
    return [...this.#reserved].flatMap(({ id }) => addressesOf(id).map((route) => `${route}/p2p/${id}${circuit}`))
  }

  keepReservations(): Promise<void> {
    if (this.#behindNat) this.#reserving = this.#reserving.then(() => this.#reserve())
    return this.#reserving
  }

  async #reserve(): Promise<void> {
    const { sessions, book, own, stopped } = this.#core
    const reserve = (id: PeerId) =>
      this.#transport.reservationStore.addRelay(peerIdFromString(id), 'configured').then(
        () => true,
        () => false,
      )
    const candidates = sessions
      .withPeers()
      .filter(({ id, connection }) => connection.direct && !book.routesTo(id).some((route) => route.endsWith(circuit)))
    for (const session of sample(own.random, candidates, Infinity)) {
      if (this.#reserved.size >= wantedRelays || stopped.aborted) return
      if (this.involves(session.id) || !session.usable || !(await reserve(session.id)) || !session.usable) continue
      this.#reserved.add(session)
      this.onChange()
    }
  }
}
