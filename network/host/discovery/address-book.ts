import { createHash } from 'node:crypto'
import { fromString } from 'uint8arrays/from-string'
import { equalBytes } from '../../../crypto/bytes.ts'
import { InvalidError, messageOf, present, type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import { type PeerId, peerIdSchema } from '../../../crypto/ids.ts'
import { type Random, sample } from '../../../crypto/random.ts'
import type { Signed } from '../../../crypto/signature.ts'
import type { Clock } from '../../../platform/clock.ts'
import type { Database } from '../../../platform/database.ts'
import type { PeerReport } from '../../directory.ts'
import { beforeAnyExpiry, checkStanding } from '../../membership/certificate.ts'
import { maxAddresses } from '../../membership/network-card.ts'
import type { PolicyStore } from '../policy/policy-store.ts'
import { RefusedHereError } from '../reasons.ts'
import { writeIfPossible } from '../store.ts'
import { type Announced, openAnnouncement, peekAnnouncement } from './announcement.ts'
import { storedAnnouncements, unlessMalformed } from './stored-announcements.ts'

/** Beyond those it is connected to, a host knows this many peers, however large the network is. */
export const maxKnownPeers = 256
/** How many announcements a host passes on at a time. */
export const maxListedPeers = 64
const maxHints = 1024
/** A running peer announces itself every few minutes. One silent for this long is no longer passed on. */
const maxAnnouncementAgeMs = 7 * 86_400_000
/** A peer that has not answered by now counts as unreachable, though the attempt goes on. */
export const slowMs = 4000
const firstRetryMs = 5000
const maxRetryMs = 300_000

/** Why the last attempt to reach a peer failed. */
export interface Trouble {
  error: StrewError
  atMs: number
  failures: number
}

interface Entry {
  announced: Announced
  place: Buffer
  trouble?: Trouble | undefined
}

/** Where Kademlia puts a peer. This is libp2p's hash, and so has no label. */
function placeOf(peer: PeerId): Buffer {
  return createHash('sha256').update(fromString(peer, 'base58btc')).digest()
}

const distance = (a: Buffer, b: Buffer) => (a.readUInt32BE(0) ^ b.readUInt32BE(0)) >>> 0

/** Splits `/ip4/…/p2p/PEER` into the peer and the rest. */
export function splitAddress(address: string): { peer: PeerId; route: string } {
  const [, route, id] = /^(\/.+)\/p2p\/(\w+)$/.exec(address) ?? []
  const peer = peerIdSchema.safeParse(id)
  if (!route || !peer.success) throw new InvalidError(`the address ${address} does not end in /p2p/ and a peer ID`)
  return { peer: peer.data, route }
}

export interface BookParts {
  self: PeerId
  bootstrap: readonly string[]
  store: Database
  policies: PolicyStore
  clock: Clock
  random: Random
  /** Whether a peer whose certificate has run out counts as ready. */
  listsExpired?: (() => boolean) | undefined
}

/** The peers that a host knows of. Announcements are kept on disk, and failures only in memory. */
export class AddressBook {
  readonly bootstrap = new Map<PeerId, string[]>()
  /** A peer was added or dropped, or its announcement or its health changed. */
  onChange: (peer: PeerId) => void = () => {}
  isConnected: (peer: PeerId) => boolean = () => false
  readonly #parts: BookParts
  readonly #place: Buffer
  readonly #entries = new Map<PeerId, Entry>()
  readonly #hints = new Map<PeerId, string[]>()
  readonly #unsaved = new Set<PeerId>()
  /**
   * Bootstrap peers that this host has met, but that no list has named. Every host meets them, so they would be in every
   * sample of the network, and get far more than their share of pieces. They are not saved until a list names them.
   */
  readonly #onlyMet = new Set<PeerId>()
  /** Every idle connection asks for the neighbours on every tick. */
  #neighbours: { nearestCount: number; peers: PeerId[] } | undefined

  constructor(parts: BookParts) {
    this.#parts = parts
    this.#place = placeOf(parts.self)
    for (const { peer, route } of parts.bootstrap.map(splitAddress)) {
      if (peer !== parts.self) this.bootstrap.set(peer, [...(this.bootstrap.get(peer) ?? []), route])
    }
    for (const announced of storedAnnouncements(parts.store, parts.policies.authorityKey)) {
      this.#entries.set(announced.id, { announced, place: placeOf(announced.id) })
    }
    this.#trim()
  }

  get size(): number {
    return this.#entries.size
  }

  /** Whether some peer's last word was to refuse this host. */
  get shutOut(): boolean {
    return [...this.#entries.values()].some(({ trouble }) => trouble?.error instanceof RefusedHereError)
  }

  /** Every known peer, this host too if it is one. */
  ids(): PeerId[] {
    return [...this.#entries.keys()]
  }

  others(): PeerId[] {
    return this.ids().filter((peer) => peer !== this.#parts.self)
  }

  get(peer: PeerId): Announced | undefined {
    return this.#entries.get(peer)?.announced
  }

  /** The peer's announcement, if it is this one, which then needs no second check. */
  matching(peer: PeerId, { body }: Signed): Announced | undefined {
    const announced = this.get(peer)
    return announced && equalBytes(announced.signed.body, body) ? announced : undefined
  }

  /** Keeps a checked announcement if it is the peer's newest. */
  learn(announced: Announced): void {
    const { id } = announced
    const entry = this.#entries.get(id)
    if (entry && entry.announced.issuedAtMs >= announced.issuedAtMs) return
    // A peer that has spoken since it failed is worth another try. A refusal stands until a handshake says otherwise.
    const trouble = entry?.trouble?.error.kind === 'denied' ? entry.trouble : undefined
    if (!entry && this.bootstrap.has(id)) this.#onlyMet.add(id)
    this.#entries.set(id, { announced, place: entry?.place ?? placeOf(id), trouble })
    this.#hints.delete(id)
    this.#changed(id)
  }

  /** Takes in announcements that another peer passed on. Those that do not verify are left out. */
  hear(announcements: readonly Signed[]): void {
    for (const signed of announcements) {
      unlessMalformed(() => {
        const { id, issuedAtMs } = peekAnnouncement(signed)
        if (issuedAtMs > (this.get(id)?.issuedAtMs ?? -1))
          this.learn(openAnnouncement(signed, this.#parts.policies.authorityKey))
        if (this.#onlyMet.delete(id)) this.#changed(id)
      })
    }
  }

  /** Whether the peer is known by the same chance as any other. In a network that one list holds, all are. */
  isSampled(peer: PeerId): boolean {
    return !this.#onlyMet.has(peer) || this.size <= maxListedPeers
  }

  /** Unsigned addresses from the DHT, for a peer whose announcement is not known. The handshake will check them. */
  hint(peer: PeerId, routes: string[]): void {
    if (this.#entries.has(peer) || routes.length === 0) return
    this.#hints.delete(peer)
    this.#hints.set(peer, routes.slice(0, maxAddresses))
    if (this.#hints.size > maxHints) this.#hints.delete(present(this.#hints.keys().next().value))
  }

  routesTo(peer: PeerId): string[] {
    return [
      ...new Set([...(this.get(peer)?.addresses ?? this.#hints.get(peer) ?? []), ...(this.bootstrap.get(peer) ?? [])]),
    ]
  }

  trouble(peer: PeerId): Trouble | undefined {
    return this.#entries.get(peer)?.trouble
  }

  /** Records a failure, or with no error a success. */
  mark(peer: PeerId, error?: StrewError): void {
    const entry = this.#entries.get(peer)
    if (!entry || !(error || entry.trouble)) return
    // Calls that fail together, or attempts that could not wait for the pause, do not lengthen it.
    const failures = (entry.trouble?.failures ?? 0) + Number(this.isDue(peer))
    entry.trouble = error && { error, atMs: this.#parts.clock.elapsed(), failures }
    this.#neighbours = undefined
    this.onChange(peer)
  }

  /** Silence says less than a refusal, so it does not replace one. */
  markSlow(peer: PeerId): void {
    if (this.trouble(peer)?.error.kind === 'denied') return
    this.mark(peer, new UnavailableError(`no answer in ${slowMs / 1000} s`))
  }

  /** Whether background work should try a peer now. The pause doubles with each failure. */
  isDue(peer: PeerId): boolean {
    const trouble = this.trouble(peer)
    if (!trouble) return true
    return (
      this.#parts.clock.elapsed() - trouble.atMs >= Math.min(maxRetryMs, firstRetryMs * 2 ** (trouble.failures - 1))
    )
  }

  makeDue(peer: PeerId): void {
    const trouble = this.trouble(peer)
    if (trouble?.error.kind === 'denied') trouble.atMs = -Infinity
  }

  report(peer: PeerId): PeerReport | undefined {
    const entry = this.#entries.get(peer)
    if (!entry) return undefined
    const { certificate, freeBytes, usedBytes, release, format = 1 } = entry.announced
    const { name, roles, zone, encryptionKey, expiresAtMs, issuedAtMs } = certificate
    const { policy } = present(this.#parts.policies.held)
    const dates = policy.revokedPeers.includes(peer) ? { revoked: true } : { expiresAtMs, certifiedAtMs: issuedAtMs }
    const known = { id: peer, name, roles, zone, encryptionKey, freeBytes, usedBytes, release, format, ...dates }
    try {
      checkStanding(certificate, policy, this.#parts.listsExpired?.() ? beforeAnyExpiry : this.#parts.clock.now())
    } catch (error) {
      return { ...known, state: 'refused', reason: messageOf(error) }
    }
    const error = entry.trouble?.error
    if (error) return { ...known, state: error.kind === 'denied' ? 'refused' : 'unreachable', reason: error.message }
    return { ...known, state: roles.includes('storage') && freeBytes === 0 ? 'full' : 'ready', reason: null }
  }

  /** All other peers, nearest to `target` first. */
  nearest(target: PeerId): PeerId[] {
    const place = placeOf(target)
    return this.others()
      .map((peer) => ({ peer, away: distance(place, present(this.#entries.get(peer)).place) }))
      .sort((a, b) => a.away - b.away)
      .map(({ peer }) => peer)
  }

  /**
   * The healthy peers to stay connected to: the nearest, and the nearest in each Kademlia bucket further out.
   * The nearest alone would form cliques that no policy crosses.
   */
  neighbours(nearestCount: number): readonly PeerId[] {
    if (this.#neighbours?.nearestCount === nearestCount) return this.#neighbours.peers
    const healthy = this.nearest(this.#parts.self).filter((peer) => !this.trouble(peer))
    const buckets = healthy.map((peer) => this.#bucketOf(present(this.#entries.get(peer))))
    const peers = healthy.filter((_, rank) => rank < nearestCount || buckets[rank] !== buckets[rank - 1])
    this.#neighbours = { nearestCount, peers }
    return peers
  }

  #bucketOf({ place }: Entry): number {
    return Math.clz32(distance(place, this.#place))
  }

  /** A random choice of announcements to pass on. Each set of roles takes a turn, so that rare roles are not lost. */
  choose(limit: number): Signed[] {
    const recent = [...this.#entries.values()].filter(
      (entry) => !this.#isOld(entry) && this.isSampled(entry.announced.id),
    )
    const shuffled = recent.length > limit ? sample(this.#parts.random, recent, recent.length) : recent
    const groups = Map.groupBy(shuffled, ({ announced, trouble }) =>
      trouble ? '' : announced.certificate.roles.join(),
    )
    return [...groups.values()]
      .flatMap((group) => group.map(({ announced }, turn) => ({ announced, turn })))
      .sort((a, b) => a.turn - b.turn)
      .slice(0, limit)
      .map(({ announced }) => announced.signed)
  }

  /** Forgets peers that are long silent and do not answer. Call it only while the network can be reached. */
  forgetDeparted(): void {
    for (const [peer, entry] of this.#entries) if (entry.trouble && this.#isOld(entry)) this.#drop(peer)
  }

  #isOld({ announced }: Entry): boolean {
    return this.#parts.clock.now() - announced.issuedAtMs > maxAnnouncementAgeMs && !this.isConnected(announced.id)
  }

  /** Drops from the fullest Kademlia bucket of the commonest roles, so that near peers and rare roles stay. */
  #trim(): void {
    if (this.#entries.size <= maxKnownPeers) return
    const spare = this.others()
      .filter((peer) => !this.isConnected(peer))
      .map((peer) => present(this.#entries.get(peer)))
      .sort((a, b) => Number(!b.trouble) - Number(!a.trouble) || b.announced.issuedAtMs - a.announced.issuedAtMs)
    const groupOf = (entry: Entry) => `${entry.announced.certificate.roles} ${this.#bucketOf(entry)}`
    const buckets = [...Map.groupBy(spare, groupOf).values()]
    for (let excess = spare.length - maxKnownPeers; excess > 0; excess--) {
      const fullest = buckets.reduce((a, b) => (b.length > a.length ? b : a))
      this.#drop(present(fullest.pop()).announced.id)
    }
  }

  #drop(peer: PeerId): void {
    this.#entries.delete(peer)
    this.#changed(peer)
  }

  #changed(peer: PeerId): void {
    this.#neighbours = undefined
    if (this.#unsaved.size === 0) queueMicrotask(() => this.save())
    this.#unsaved.add(peer)
    this.onChange(peer)
  }

  save(): void {
    if (this.#unsaved.size === 0) return
    this.#trim()
    const { store, policies } = this.#parts
    const write = (peer: PeerId) => {
      const announced = this.get(peer)
      if (!announced || this.#onlyMet.has(peer))
        return store.run('DELETE FROM announcements WHERE network = ? AND peer = ?', policies.networkId, peer)
      return store.run(
        `INSERT INTO announcements VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
         SET issued_ms = excluded.issued_ms, body = excluded.body, signature = excluded.signature
         WHERE excluded.issued_ms >= issued_ms`,
        policies.networkId,
        peer,
        announced.issuedAtMs,
        announced.signed.body,
        announced.signed.signature,
      )
    }
    writeIfPossible(() => store.transaction(() => [...this.#unsaved].map(write)))
    this.#unsaved.clear()
  }
}
