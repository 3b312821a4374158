import { compare } from 'uint8arrays/compare'
import { asBuffer } from '../crypto/bytes.ts'
import { hash } from '../crypto/hash.ts'
import type { Directory, KnownPeer } from '../network/directory.ts'

/** Nothing proves a peer's capacity, so it is believed up to this multiple of the median. */
const maxTimesMedian = 32

export interface Code {
  k: number
  n: number
}

/** The fewest pieces on which a write succeeds. */
export function writeQuorum({ k, n }: Code): number {
  return k + Math.ceil((n - k) / 2)
}

type Zoned = { id: string; zone: string }

/** Keeps the order, but puts a zone's second peer after every other zone's first. */
function spreadOverZones<Peer extends Zoned>(ranked: readonly { peer: Peer }[], occupied: readonly string[]): Peer[] {
  const used = new Map<string, number>()
  const take = (zone: string) => {
    const before = used.get(zone) ?? 0
    used.set(zone, before + 1)
    return before
  }
  for (const zone of occupied) take(zone)
  return ranked
    .map(({ peer }) => ({ peer, turn: take(peer.zone) }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ peer }) => peer)
}

const scoreOf = (subject: string, { id }: Zoned) => hash('placement', subject, id)

/**
 * Peers in an order for `subject` that every host agrees on: by rendezvous hash, and spread over zones. Zones in
 * `occupied` are taken already, once for each time that they appear there.
 */
export function rankPeers<Peer extends Zoned>(
  peers: readonly Peer[],
  subject: string,
  occupied: readonly string[] = [],
): Peer[] {
  const scored = peers.map((peer) => ({ peer, score: scoreOf(subject, peer) }))
  return spreadOverZones(
    scored.sort((a, b) => compare(a.score, b.score)),
    occupied,
  )
}

/** The most capacity that is believed of any one of the peers that claim these. */
export function mostBelievedBytes(capacities: readonly number[]): number {
  return maxTimesMedian * (capacities.toSorted((a, b) => a - b)[capacities.length >> 1] ?? 0)
}

type Sized = Pick<KnownPeer, 'freeBytes' | 'usedBytes'>

/** The sum stays as a peer fills, however old its announcement. One that does not say what it uses counts as less. */
const capacityOf = ({ freeBytes, usedBytes = 0 }: Sized) => freeBytes + usedBytes

/**
 * Storage peers in the order in which they are offered `subject`. It is `rankPeers`, but a peer comes first in
 * proportion to its capacity (weighted rendezvous hashing). Hosts need not agree on it, since the log names holders.
 */
export function rankByCapacity<Peer extends Zoned & Sized>(
  peers: readonly Peer[],
  subject: string,
  occupied: readonly string[] = [],
): Peer[] {
  const mostBytes = mostBelievedBytes(peers.map(capacityOf))
  const scored = peers.map((peer) => {
    const uniform = asBuffer(scoreOf(subject, peer)).readUIntBE(0, 6) / 2 ** 48
    return { peer, score: -Math.log1p(-uniform) / Math.max(1, Math.min(mostBytes, capacityOf(peer))) }
  })
  return spreadOverZones(
    scored.sort((a, b) => a.score - b.score),
    occupied,
  )
}

/** The ready storage peers, by whether they can follow the log of a vault in this format. */
export interface ReadyStorage {
  able: KnownPeer[]
  outdated: KnownPeer[]
}

export async function readyStorage(
  directory: Directory,
  format: number,
  wanted: number,
  signal?: AbortSignal,
): Promise<ReadyStorage> {
  const find = async (count: number) => {
    const peers = await directory.ready('storage', count, signal)
    return {
      able: peers.filter((peer) => peer.format >= format),
      outdated: peers.filter((peer) => peer.format < format),
    }
  }
  const found = await find(wanted)
  return found.able.length < wanted && found.outdated.length > 0 ? find(wanted + found.outdated.length) : found
}
