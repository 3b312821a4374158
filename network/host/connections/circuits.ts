import { circuitRelayServer, circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { type AbortOptions, type PeerId as Libp2pId, type Stream, start, stop } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { sample } from '../../../crypto/random.ts'
import { ignore } from '../waiting.ts'
import { type Core, circuit } from './dialer.ts'
import type { Session } from './session.ts'

const wantedCarriers = 2
const maxReservations = 64
const maxCircuitsPerConnection = 256

/** Members of libp2p's classes that its interfaces leave out. */
interface CircuitTransport {
  reservationStore: { addRelay(carrier: Libp2pId, type: 'configured'): Promise<unknown> }
}

interface CircuitServer {
  reservations: { has(peer: Libp2pId): boolean }
  handleConnect(hop: { stream: { unwrap(): unknown } }, options: AbortOptions): Promise<void>
  stopHop(stop: unknown, options: AbortOptions): Promise<unknown>
}

/** Passes on what `from` delivers, and stops reading it while `to` has a backlog. */
function forward(from: Stream, to: Stream): void {
  // Not at once: yamux loses a pause that comes while it is resuming.
  const adjust = () =>
    queueMicrotask(() => {
      if (from.status !== 'open') return
      if (to.writableNeedsDrain && from.readStatus === 'readable') from.pause()
      if (!to.writableNeedsDrain && from.readStatus === 'paused') from.resume()
    })
  const end = () => to.abort(new UnavailableError('the other end has gone'))
  from.addEventListener('message', ({ data }) => {
    try {
      to.send(data)
    } catch {
      end()
    }
    adjust()
  })
  to.addEventListener('drain', adjust)
  from.addEventListener('close', end)
  from.addEventListener('remoteCloseWrite', end)
  if (from.status !== 'open') end()
}

/**
 * libp2p's circuit server keeps a copy of every byte that it has passed on until the circuit closes, and has no backpressure.
 * So it only sets circuits up, and is then given empty streams to join. Both halves of a circuit share `options`.
 */
function takeOverForwarding(server: CircuitServer): void {
  const [handleConnect, stopHop] = [server.handleConnect.bind(server), server.stopHop.bind(server)]
  const destinations = new WeakMap<AbortOptions, Stream>()
  const empty = () => ({ source: [], sink: async () => {}, abort: ignore })
  server.stopHop = async (request, options) => {
    const destination = (await stopHop(request, options)) as Stream | undefined
    if (destination) destinations.set(options, destination)
    return destination && empty()
  }
  server.handleConnect = async (hop, options) => {
    try {
      await handleConnect({ ...hop, stream: { ...hop.stream, unwrap: empty } }, options)
    } finally {
      const destination = destinations.get(options)
      if (destination) {
        const source = hop.stream.unwrap() as Stream
        forward(source, destination)
        forward(destination, source)
      }
    }
  }
}

/**
 * A circuit reaches a peer behind NAT through another peer, its carrier (libp2p's "circuit relay"). Every host can dial
 * through a carrier, every reachable peer is one, and a peer behind NAT uses two.
 */
export class Circuits {
  onChange: () => void = ignore
  readonly #core: Core
  readonly #behindNat: boolean
  readonly #transport: CircuitTransport
  readonly #server: CircuitServer | undefined
  readonly #reserved = new Set<Session>()
  #reserving: Promise<void> = Promise.resolve()

  private constructor(core: Core, behindNat: boolean) {
    const { components } = core.node
    this.#core = core
    this.#behindNat = behindNat
    const transport = circuitRelayTransport({ maxInboundStopStreams: maxCircuitsPerConnection })(components)
    components.transportManager.add(transport)
    this.#transport = transport as typeof transport & CircuitTransport
    if (core.own.isPeer && !behindNat) {
      // Only attested hosts can open a stream, so circuits need no limit on time or bytes.
      const server = circuitRelayServer({
        reservations: { maxReservations, applyDefaultLimit: false },
        maxInboundHopStreams: maxCircuitsPerConnection,
        maxOutboundStopStreams: maxCircuitsPerConnection,
      })(components)
      this.#server = server as typeof server & CircuitServer
      takeOverForwarding(this.#server)
    }
    if (!behindNat) return
    core.sessions.opened.add(() => void this.keepReservations())
    core.sessions.closed.add((session) => {
      if (!this.#reserved.delete(session) || core.stopped.aborted) return
      this.onChange()
      void this.keepReservations()
    })
  }

  static async start(core: Core, behindNat: boolean): Promise<Circuits> {
    const circuits = new Circuits(core, behindNat)
    await start(circuits.#transport, circuits.#server)
    return circuits
  }

  async stop(): Promise<void> {
    await this.#reserving
    await stop(this.#server, this.#transport)
  }

  /** Whether `peer` is a carrier of this peer, or relies on it as one. */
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
    // A reservation ends with the connection that it was made on, and a peer may have had two.
    for (const { id } of this.#reserved) await reserve(id)
    const candidates = sessions
      .withPeers()
      .filter(({ id, connection }) => connection.direct && !book.routesTo(id).some((route) => route.endsWith(circuit)))
    for (const session of sample(own.random, candidates, Infinity)) {
      if (this.#reserved.size >= wantedCarriers || stopped.aborted) return
      if (this.involves(session.id) || !session.usable || !(await reserve(session.id)) || !session.usable) continue
      this.#reserved.add(session)
      this.onChange()
    }
  }
}
