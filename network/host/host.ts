import { EventEmitter } from 'node:events'
import { peerIdFromString } from '@libp2p/peer-id'
import { multiaddr } from '@multiformats/multiaddr'
import { DeniedError, InvalidError, messageOf, present, UnavailableError } from '../../crypto/errors.ts'
import { peerIdOf, peerIdSchema } from '../../crypto/ids.ts'
import type { Database } from '../../platform/database.ts'
import { CallTransport } from './calls/call-transport.ts'
import type { Circuits } from './connections/circuits.ts'
import { Control } from './connections/control.ts'
import { type Core, Dialer } from './connections/dialer.ts'
import { Session } from './connections/session.ts'
import { Sessions } from './connections/sessions.ts'
import { keepWatch } from './connections/upkeep.ts'
import { AddressBook } from './discovery/address-book.ts'
import type { Dht } from './discovery/dht.ts'
import { Finder } from './discovery/finder.ts'
import type { Neighbourhood } from './discovery/neighbourhood.ts'
import { PeerDirectory } from './discovery/peer-directory.ts'
import { Attestation } from './handshake/attestation.ts'
import { type Proven, StrangerError, shakeHands } from './handshake/handshake.ts'
import { createNode, type Secured } from './libp2p/libp2p-node.ts'
import { type Muxer, muxerFactory } from './libp2p/muxer.ts'
import type { Host, HostEvents, HostOptions } from './options.ts'
import { fetchPolicy } from './policy/fetch-policy.ts'
import { PolicyStore } from './policy/policy-store.ts'
import { ConnectionLostError } from './reasons.ts'
import { openOrReplaceStore } from './store.ts'
import { ignore } from './waiting.ts'

const asCount = (bytes: number) => Math.max(0, Math.min(Number.MAX_SAFE_INTEGER, Math.floor(bytes) || 0))

/** Starts a libp2p host on which every connection is attested. A client's makes no connection until it needs one. */
export async function startHost(options: HostOptions): Promise<Host> {
  const store = await openOrReplaceStore(options.disk)
  const stopping = new AbortController()
  const undo: (() => unknown)[] = [() => store.close()]
  let stopped: Promise<void> | undefined
  const stop = () => {
    stopped ??= (async () => {
      stopping.abort(new UnavailableError('this host has stopped'))
      for (const step of undo.toReversed()) await step()
    })()
    return stopped
  }
  try {
    const events = new EventEmitter<HostEvents>()
    const { core, control } = await startCore(options, store, events, stopping.signal)
    undo.push(() => core.node.libp2p.stop())
    return { ...(await startServices(options, { core, control, store, events, undo })), events, stop }
  } catch (error) {
    await stop()
    throw error
  }
}

/** The node, and all that turns its connections into sessions. */
async function startCore(
  options: HostOptions,
  store: Database,
  events: EventEmitter<HostEvents>,
  stopped: AbortSignal,
) {
  const { identity, network, clock, random, transports } = options
  const policies = new PolicyStore(network.authorityKey, store)
  if (options.policy) policies.adopt(options.policy)
  if (!policies.held) policies.keep(await fetchPolicy({ network, clock, random, transports }))
  const self = peerIdOf(identity.publicKey)
  // A peer lets reads pass, but must never choose such a peer to hold anything.
  const listsExpired = options.credentials.kind === 'peer' ? undefined : options.acceptsExpired
  const book = new AddressBook({ self, bootstrap: network.bootstrap, store, policies, clock, random, listsExpired })
  const own = new Attestation(options, policies, book, stopped)
  const sessions = new Sessions(book, clock)
  // A libp2p connection shares its timeline with the raw connection, and that is all that links the two.
  const attested = new WeakMap<object, { muxer: Muxer; proven: Proven; stream: Secured['stream'] }>()

  const attest = async ({ wire, remote, dialled, raw, stream }: Secured) => {
    try {
      const proven = await shakeHands(own, { wire, remote, dialled, checkRoom: (party) => sessions.checkRoom(party) })
      stopped.throwIfAborted()
      const fromPeer = proven.party.caller.kind === 'peer'
      return muxerFactory(fromPeer, (muxer) => attested.set(raw.timeline, { muxer, proven, stream }))
    } catch (error) {
      if (error instanceof DeniedError && !(error instanceof StrangerError)) {
        control.report(remote, book.get(remote)?.certificate.name, error)
        for (const session of sessions.with(remote)) void control.challenge(session)
      }
      throw error
    }
  }
  const isPeer = (id: object) => sessions.best(peerIdSchema.parse(String(id)))?.isPeer ?? false
  const gater = { denyInboundRelayReservation: (id: object) => !isPeer(id) }
  const node = await createNode({ identity, clock, transports, attest, gater })
  const core: Core = { own, book, sessions, node, stopped }
  const control = new Control(core, events)

  node.libp2p.addEventListener('connection:open', ({ detail: connection }) => {
    const { muxer, proven, stream } = present(attested.get(connection.timeline), 'the outcome of the handshake')
    const session = new Session(connection, muxer, proven)
    if (stopped.aborted || connection.status !== 'open') return session.end(new ConnectionLostError())
    stream.addEventListener('message', () => {
      session.heard()
      if (book.trouble(session.id)?.error.kind === 'unavailable' && session.usable) book.mark(session.id)
    })
    sessions.add(session)
    control.reportAccepted(session)
    if (proven.policy.number !== own.policy.number) void control.challenge(session)
  })
  // libp2p would otherwise keep an entry for every throwaway identity that ever connected.
  sessions.closed.add(({ id }) => node.libp2p.peerStore.delete(peerIdFromString(id)).catch(ignore))
  return { core, control }
}

interface Started {
  core: Core
  control: Control
  store: Database
  events: EventEmitter<HostEvents>
  undo: (() => unknown)[]
}

async function startServices(options: HostOptions, started: Started): Promise<Omit<Host, 'events' | 'stop'>> {
  const { core, control, store, events, undo } = started
  const { own, book, sessions, stopped } = core
  const dialer = new Dialer(core)
  // A client that needs neither the DHT nor a circuit never loads them.
  const lazily = <Part extends Dht | Circuits>(begin: () => Promise<Part>) => {
    let part: Promise<Part> | undefined
    undo.push(async () => (await part?.catch(ignore))?.stop())
    return async () => {
      stopped.throwIfAborted()
      part ??= begin()
      return part
    }
  }
  const dht = lazily(async () => (await import('./discovery/dht.ts')).Dht.start(core, dialer, store))
  const circuits = lazily(async () =>
    (await import('./connections/circuits.ts')).Circuits.start(core, options.behindNat ?? false),
  )
  undo.push(() => {
    sessions.endAll(stopped.reason)
    book.save()
  })
  dialer.prepareCircuits = circuits
  const finder = new Finder(core, dialer, control, dht)
  const directory = new PeerDirectory(core, { dialer, control, finder, store, dht })
  await control.serve()

  let neighbourhood: Neighbourhood | undefined
  const policyChanged = keepWatch(core, control)
  own.policies.onChange = ({ policy, signed }) => {
    policyChanged()
    neighbourhood?.wake()
    events.emit('policy', policy, signed)
  }
  if (own.isPeer) {
    const { Neighbourhood } = await import('./discovery/neighbourhood.ts')
    const parts = { dialer, control, finder, directory, options, dht: await dht(), circuits: await circuits() }
    neighbourhood = new Neighbourhood(core, parts)
    await listen(core, options)
    neighbourhood.refreshAddresses()
    void neighbourhood.run()
  }

  return {
    transport: new CallTransport(core, dialer),
    directory,
    timings: () => own.policy.timings,
    addresses: () => own.offer.addresses.map((route) => `${route}/p2p/${own.id}`),
    policy: () => own.policy,
    signedPolicy: () => present(own.policies.held).signed,
    adoptPolicy: (signed) => own.policies.adopt(signed),
    announce: (freeBytes, usedBytes = 0) => neighbourhood?.setSpace(asCount(freeBytes), asCount(usedBytes)),
    renewCertificate(certificate) {
      own.renew(certificate)
      neighbourhood?.tell()
      neighbourhood?.wake()
    },
    joined: async () => neighbourhood?.joined() ?? 0,
    announcements: () => book.ids().flatMap((peer) => book.get(peer) ?? []),
    connections: () => sessions.all().map(({ proven }) => proven.party.caller),
    streamCount: () => sessions.all().reduce((sum, { connection }) => sum + connection.streams.length, 0),
  }
}

async function listen({ node }: Core, { listen = [], announceAddresses = [] }: HostOptions): Promise<void> {
  const parse = (address: string) => {
    try {
      return multiaddr(address)
    } catch {
      throw new InvalidError(`"${address}" is not a multiaddr. Write it like /ip4/0.0.0.0/tcp/4001.`)
    }
  }
  for (const address of announceAddresses) parse(address)
  const addresses = listen.map(parse)
  try {
    await node.components.transportManager.listen(addresses)
  } catch (error) {
    const cause = /listen E[A-Z]+: [^\n]*/.exec(messageOf(error))?.[0] ?? 'no transport takes such an address'
    throw new UnavailableError(`cannot listen on ${listen.join(' and ')}: ${cause}`, { cause: error })
  }
}
