import { type AbortOptions, type PeerId as Libp2pId, start, stop } from '@libp2p/interface'
import { type KadDHT, type KadDHTComponents, kadDHT, passthroughMapper, type QueryEvent } from '@libp2p/kad-dht'
import { peerIdFromString } from '@libp2p/peer-id'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { CID } from 'multiformats/cid'
import { create as createDigest } from 'multiformats/hashes/digest'
import { UnavailableError } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import { type PeerId, peerIdSchema } from '../../../crypto/ids.ts'
import { within } from '../../../platform/clock.ts'
import type { Database } from '../../../platform/database.ts'
import type { Core, Dialer } from '../connections/dialer.ts'
import { ignore, orAbort } from '../waiting.ts'
import { ProviderRecords } from './provider-records.ts'

const dhtProtocol = '/strew/kad/1'
/** Kademlia's k: how many peers hold a record, and how many neighbours a peer stays connected to. */
export const replicas = 16
const sha256Code = 0x12
const requestLimitMs = 5000
const walkLimitMs = 30_000
/** A walk that has its result, or most of its answers, waits only this long for a frozen peer. */
const quietMs = 750
const neverMs = 2 ** 31 - 1

/** Members of libp2p's class that its interface leaves out. */
type Kademlia = KadDHT & EventTarget & { routingTable: RoutingTable }
type RoutingTable = Record<'add' | 'remove', (peer: Libp2pId) => Promise<void>> & {
  closestPeerTagger: { stop(): void }
}

const cidOf = (topic: string) => CID.createV0(createDigest(sha256Code, hash('provider topic', topic)))
const idOf = (peer: Libp2pId) => peerIdSchema.parse(peer.toString())

/** One peer's malformed address must not spoil an answer about all the others. */
function parseAddress(route: string): Multiaddr[] {
  try {
    return [multiaddr(route)]
  } catch {
    return []
  }
}

/** An object that behaves like `base`, but for some methods. */
const overriding = <T extends object>(base: T, methods: Partial<Record<keyof T, unknown>>): T =>
  Object.assign(Object.create(base), methods)

/**
 * What Kademlia sees of the host. Its addresses are those of signed announcements, and it dials through the attested
 * dialer. It would otherwise dial and ping every peer that it hears of, and each dial costs two TPMs a quote.
 */
function componentsFor({ node, book, sessions, own }: Core, dialer: Dialer, store: Database): KadDHTComponents {
  const { peerId, privateKey, registrar, addressManager, peerStore, connectionManager, events, logger } =
    node.components
  // Kademlia drops a provider that has no address, and a bare ID is enough to look one up.
  const addressesOf = (id: Libp2pId) => {
    const addresses = book.routesTo(idOf(id)).flatMap(parseAddress)
    return addresses.length > 0 ? addresses : [multiaddr(`/p2p/${id}`)]
  }
  const openStream = async (id: Libp2pId, protocol: string, options: AbortOptions) => {
    const peer = idOf(id)
    const trouble = book.trouble(peer)
    if (trouble && (dialer.isDialling(peer) || !book.isDue(peer))) throw trouble.error
    const { connection } = await orAbort(dialer.connect(peer), options.signal)
    return connection.newStream(protocol, { ...options, maxOutboundStreams: 256 })
  }
  const ping = async (id: Libp2pId) => {
    if (!book.get(idOf(id)) || book.trouble(idOf(id))) throw new UnavailableError('it is not known to be healthy')
    return 0
  }
  return {
    ...{ peerId, privateKey, registrar, events, logger },
    ping: { ping },
    datastore: new ProviderRecords(store, (id) => id === own.id || (sessions.best(id)?.isPeer ?? false)),
    connectionManager: overriding(connectionManager, { openStream, isDialable: async () => true }),
    addressManager: overriding(addressManager, { getAddresses: () => addressesOf(peerId) }),
    peerStore: overriding(peerStore, {
      get: async (id: Libp2pId) => ({ id, addresses: addressesOf(id).map((address) => ({ multiaddr: address })) }),
      getInfo: async (id: Libp2pId) => ({ id, multiaddrs: addressesOf(id) }),
      merge: async () => {},
      all: async () => [],
    }),
  }
}

/** Kademlia, with the healthy peers of the address book as its routing table. Clients only ask. */
export class Dht {
  readonly #core: Core
  readonly #kad: Kademlia

  private constructor(core: Core, kad: Kademlia) {
    this.#core = core
    this.#kad = kad
  }

  static async start(core: Core, dialer: Dialer, store: Database): Promise<Dht> {
    const { book, own } = core
    const kad = kadDHT({
      protocol: dhtProtocol,
      clientMode: !own.isPeer,
      kBucketSize: replicas,
      // The address book has bounded the table already.
      prefixLength: 32,
      disjointPaths: 1,
      alpha: replicas,
      peerInfoMapper: passthroughMapper,
      allowQueryWithZeroPeers: true,
      initialQuerySelfInterval: neverMs,
      networkDialTimeout: { minTimeout: requestLimitMs, maxTimeout: requestLimitMs },
    })(componentsFor(core, dialer, store)) as Kademlia
    kad.addEventListener('peer', (event) => {
      const { id, multiaddrs } = (event as CustomEvent<{ id: Libp2pId; multiaddrs: object[] }>).detail
      const peer = peerIdSchema.safeParse(id.toString()).data
      const routes = multiaddrs.map(String).filter((route) => !route.startsWith('/p2p/'))
      if (peer) book.hint(peer, routes)
    })
    await start(kad)
    // It would tag the nearest peers every few seconds, in a peer store that keeps nothing.
    kad.routingTable.closestPeerTagger.stop()
    // The walk with which Kademlia starts must find the table empty, or a client would dial peers that it does not need.
    await new Promise(setImmediate)
    const dht = new Dht(core, kad)
    book.onChange = (peer) => void dht.#sync(peer)
    await Promise.all(book.ids().map((peer) => dht.#sync(peer)))
    return dht
  }

  async stop(): Promise<void> {
    this.#core.book.onChange = ignore
    await stop(this.#kad)
  }

  async #sync(peer: PeerId): Promise<void> {
    const { book, own } = this.#core
    if (peer === own.id) return
    const healthy = book.get(peer) && !book.trouble(peer)
    await this.#kad.routingTable[healthy ? 'add' : 'remove'](peerIdFromString(peer)).catch(ignore)
  }

  /** Walks towards a peer, or to a random place. The handshakes on the way fill the address book. */
  async walk(target: PeerId | Uint8Array, signal?: AbortSignal): Promise<void> {
    const key = typeof target === 'string' ? peerIdFromString(target).toMultihash().bytes : target
    await this.#follow((signal) => this.#kad.getClosestPeers(key, { signal }), signal)
  }

  /** Returns how many peers were sent the record. This peer keeps it too. */
  async provide(topic: string): Promise<number> {
    const { own, stopped } = this.#core
    return within(own.clock, walkLimitMs, stopped, async (signal) => {
      await this.#tableSettled()
      let sent = 0
      for await (const event of this.#kad.provide(cidOf(topic), { signal })) {
        if (event.name === 'PEER_RESPONSE' && event.messageName === 'ADD_PROVIDER') sent++
      }
      return sent
    })
  }

  withdraw(topic: string): Promise<void> {
    return this.#kad.cancelReprovide(cidOf(topic))
  }

  providers(topic: string, signal?: AbortSignal): Promise<{ found: PeerId[]; answers: number }> {
    return this.#follow((signal) => this.#kad.findProviders(cidOf(topic), { signal }), signal)
  }

  /** Changes to the address book reach the routing table through a chain of promises. */
  #tableSettled(): Promise<unknown> {
    return new Promise(setImmediate)
  }

  async #follow(query: (signal: AbortSignal) => AsyncIterable<QueryEvent>, outer: AbortSignal | undefined) {
    const { own, stopped } = this.#core
    await this.#tableSettled()
    const found = new Set<PeerId>()
    const enough = new AbortController()
    const signal = AbortSignal.any([enough.signal, stopped, ...(outer ? [outer] : [])])
    const cancelLimit = own.clock.after(walkLimitMs, () => enough.abort())
    let cancelQuiet = ignore
    let [waiting, answers] = [0, 0]
    try {
      for await (const event of query(signal)) {
        if (event.name === 'DIAL_PEER') waiting++
        if (event.name === 'QUERY_ERROR') waiting--
        if (event.name === 'PEER_RESPONSE' && event.path.index >= 0) [waiting, answers] = [waiting - 1, answers + 1]
        if (event.name === 'PROVIDER') {
          for (const { id } of event.providers) if (id.type === 'Ed25519') found.add(idOf(id))
        }
        cancelQuiet()
        if (answers > 0 && (found.size > 0 || answers >= 2 * waiting)) {
          cancelQuiet = own.clock.after(quietMs, () => enough.abort())
        }
      }
    } catch (error) {
      if (!signal.aborted) throw error
    } finally {
      cancelLimit()
      cancelQuiet()
    }
    stopped.throwIfAborted()
    outer?.throwIfAborted()
    return { found: [...found], answers }
  }
}
