import { present } from '../../crypto/errors.ts'
import { type Code, rankPeers } from '../../protocol/placement.ts'
import { Agenda } from './agenda.ts'
import type { Dice } from './dice.ts'

/** Times are in years and rates per year. Every wait but the grace is exponential. */
export interface World {
  peers: number
  zones: number
  years: number
  /** Of a peer's pieces being gone for good. An empty peer takes its place. */
  deathRate: number
  absenceRate: number
  absenceYears: number
  zoneOutageRate: number
  zoneOutageYears: number
  graceYears: number
  repairYears: number
}

export interface History {
  lostSegments: number
  /** The share of all segments' time with fewer than k pieces in reach. */
  unavailability: number
  repairs: number
}

interface Peer {
  id: string
  zone: string
  /** Its own absence and its zone's outage can overlap. */
  outages: number
  /** Rises whenever it goes or returns, which voids the timers from before. */
  turn: number
  pieces: Set<Piece>
  followed: boolean
}

interface Segment {
  id: string
  pieces: Piece[]
  existing: number
  reachable: number
}

interface Piece {
  segment: Segment
  holder: Peer | undefined
}

/** Hashing every peer for every repair would be most of the run, so placement ranks a random few beyond its need. */
const spareCandidates = 4

class Network {
  readonly history: History = { lostSegments: 0, unavailability: 0, repairs: 0 }
  readonly #world: World
  readonly #code: Code
  readonly #dice: Dice
  readonly #agenda: Agenda
  readonly #peers: Peer[]
  #unavailable = 0
  #countedUntil = 0

  constructor(world: World, code: Code, dice: Dice) {
    this.#world = world
    this.#code = code
    this.#dice = dice
    this.#agenda = new Agenda(world.years)
    this.#peers = Array.from({ length: world.peers }, (_, i) => ({
      id: String(i),
      zone: String(i % world.zones),
      outages: 0,
      turn: 0,
      pieces: new Set(),
      followed: false,
    }))
  }

  run(segments: number): void {
    const world = this.#world
    for (let i = 0; i < segments; i++) this.#store(String(this.#dice.uniform()))
    for (const zone of Map.groupBy(this.#peers, (peer) => peer.zone).values()) {
      this.#scheduleOutage(zone, world.zoneOutageRate, world.zoneOutageYears)
    }
    this.#agenda.runToEnd()
    this.#countUnavailable(0)
    this.history.unavailability /= segments * world.years
  }

  /** Up to `count` peers that are up and hold none of the segment, in the product's order. */
  #place(segment: Segment, count: number, replaced?: Piece): Peer[] {
    const holders = new Set(segment.pieces.map(({ holder }) => holder))
    const wanted = 2 * count + spareCandidates
    const candidates = new Set<Peer>()
    const consider = (peer: Peer) => peer.outages === 0 && !holders.has(peer) && candidates.add(peer)
    if (this.#peers.length <= 4 * (wanted + holders.size)) this.#peers.forEach(consider)
    else {
      for (let draws = 0; draws < 8 * wanted && candidates.size < wanted; draws++) {
        consider(present(this.#peers[this.#dice.below(this.#peers.length)]))
      }
    }
    const zones = segment.pieces.flatMap((piece) => (piece.holder && piece !== replaced ? [piece.holder.zone] : []))
    return rankPeers([...candidates], segment.id, zones).slice(0, count)
  }

  #store(id: string): void {
    const { n } = this.#code
    const segment: Segment = { id, pieces: [], existing: n, reachable: n }
    for (const holder of this.#place(segment, n)) {
      const piece = { segment, holder }
      segment.pieces.push(piece)
      this.#give(piece, holder)
    }
  }

  /** Waits have no memory, so a peer's own fate need not be drawn before it first holds something. */
  #give(piece: Piece, holder: Peer): void {
    piece.holder = holder
    holder.pieces.add(piece)
    if (holder.followed) return
    holder.followed = true
    this.#scheduleDeath(holder)
    this.#scheduleOutage([holder], this.#world.absenceRate, this.#world.absenceYears)
  }

  #countUnavailable(change: number): void {
    this.history.unavailability += this.#unavailable * (this.#agenda.now - this.#countedUntil)
    this.#countedUntil = this.#agenda.now
    this.#unavailable += change
  }

  #changeReach(segment: Segment, change: 1 | -1): void {
    segment.reachable += change
    if (segment.reachable === (change > 0 ? this.#code.k : this.#code.k - 1)) this.#countUnavailable(-change)
  }

  #scheduleDeath(peer: Peer): void {
    this.#agenda.after(this.#dice.wait(this.#world.deathRate), () => {
      for (const piece of peer.pieces) {
        piece.holder = undefined
        if (peer.outages === 0) this.#changeReach(piece.segment, -1)
        if (--piece.segment.existing === this.#code.k - 1) this.history.lostSegments++
        this.#agenda.after(this.#world.graceYears, () => this.#scheduleRepair(piece, () => !piece.holder))
      }
      peer.pieces.clear()
      this.#scheduleDeath(peer)
    })
  }

  #scheduleOutage(peers: readonly Peer[], rate: number, meanYears: number): void {
    this.#agenda.after(this.#dice.wait(rate), () => {
      for (const peer of peers) if (peer.outages++ === 0) this.#leave(peer)
      this.#agenda.after(this.#dice.wait(1 / meanYears), () => {
        for (const peer of peers) if (--peer.outages === 0) this.#rejoin(peer)
        this.#scheduleOutage(peers, rate, meanYears)
      })
    })
  }

  #leave(peer: Peer): void {
    const turn = ++peer.turn
    if (peer.pieces.size === 0) return
    for (const { segment } of peer.pieces) this.#changeReach(segment, -1)
    this.#agenda.after(this.#world.graceYears, () => {
      if (peer.turn !== turn) return
      for (const piece of peer.pieces) this.#scheduleRepair(piece, () => peer.turn === turn && piece.holder === peer)
    })
  }

  #rejoin(peer: Peer): void {
    peer.turn++
    for (const { segment } of peer.pieces) this.#changeReach(segment, 1)
  }

  #scheduleRepair(piece: Piece, isNeeded: () => boolean): void {
    this.#agenda.after(this.#dice.wait(1 / this.#world.repairYears), () => {
      const { segment } = piece
      if (!isNeeded() || segment.existing < this.#code.k) return
      const [holder] = segment.reachable >= this.#code.k ? this.#place(segment, 1, piece) : []
      if (!holder) return this.#scheduleRepair(piece, isNeeded)
      if (piece.holder) piece.holder.pieces.delete(piece)
      else segment.existing++
      this.#give(piece, holder)
      this.#changeReach(segment, 1)
      this.history.repairs++
    })
  }
}

/** Stores `segments` segments on a healthy network, and follows them through the years. */
export function simulateChurn(world: World, code: Code, segments: number, dice: Dice): History {
  const network = new Network(world, code, dice)
  network.run(segments)
  return network.history
}
