import { compare } from 'uint8arrays/compare'
import { hash } from '../crypto/hash.ts'

export interface Code {
  k: number
  n: number
}

/** The fewest pieces on which a write succeeds. */
export function writeQuorum({ k, n }: Code): number {
  return k + Math.ceil((n - k) / 2)
}

/**
 * Peers in the order in which they are offered `subject`: by rendezvous hash, but with a zone's second peer after
 * every other zone's first. Zones in `occupied` already hold a piece each time that they appear there.
 */
export function rankPeers<Peer extends { id: string; zone: string }>(
  peers: readonly Peer[],
  subject: string,
  occupied: readonly string[] = [],
): Peer[] {
  const used = new Map<string, number>()
  const take = (zone: string) => {
    const before = used.get(zone) ?? 0
    used.set(zone, before + 1)
    return before
  }
  for (const zone of occupied) take(zone)
  return peers
    .map((peer) => ({ peer, score: hash('placement', subject, peer.id) }))
    .sort((a, b) => compare(a.score, b.score))
    .map(({ peer }) => ({ peer, turn: take(peer.zone) }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ peer }) => peer)
}
