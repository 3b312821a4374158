import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import type { KnownPeer } from '../../network/directory.ts'
import { alive, call } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { forEach } from '../../platform/turns.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import type { Placement } from '../../protocol/log/state.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { mostBelievedBytes } from '../../protocol/placement.ts'
import type { Fill } from '../../protocol/repair/evening.ts'

const maxFiguresAgeMs = 30_000
const askTimeoutMs = 3000
const peersAtOnce = 64
/** Besides the holders, the auditor watches this many of the peers that announce the least fill. */
const maxWatchedStrangers = 32
/** After this an announcement shows what a move did. */
const announcementLagMs = 60_000

type Direction = 'gave' | 'took'

/** A peer that has answered each time since `sinceMs`. */
interface Watched {
  sinceMs: number
  usedBytes: number
  capacityBytes: number
  lastMove?: { direction: Direction; atMs: number }
  /** For a release that cannot be asked: what it last announced, and what was moved to it since. */
  announced?: { freeBytes: number; takenBytes: number }
}

/** How full the storage peers are, and which of them have been steady for long enough to give or take a piece. */
export class Fills {
  readonly #ledger: Ledger
  readonly #place: Surroundings
  readonly #signal: AbortSignal
  readonly #watched = new Map<PeerId, Watched>()
  /** The bytes that each vault's log gives each peer. */
  readonly #logged = new Map<VaultId, Map<PeerId, number>>()
  #askedAtMs = Number.NEGATIVE_INFINITY

  constructor(ledger: Ledger, place: Surroundings, signal: AbortSignal) {
    this.#ledger = ledger
    this.#place = place
    this.#signal = signal
  }

  count(vault: VaultId, segments: Iterable<Placement>): void {
    const bytes = new Map<PeerId, number>()
    for (const segment of segments) {
      const { pieceBytes } = shapeOf(segment)
      for (const { peer } of segment.holders) bytes.set(peer, (bytes.get(peer) ?? 0) + pieceBytes)
    }
    this.#logged.set(vault, bytes)
  }

  /** Has the next `read` ask the peers again. */
  doubt(): void {
    this.#askedAtMs = Number.NEGATIVE_INFINITY
  }

  /** `absent` are peers that have just missed a roll call. */
  async read(absent: ReadonlyMap<PeerId, unknown>): Promise<Fill[]> {
    const { clock, timings } = this.#place
    const { repairGraceMs } = timings()
    if (clock.elapsed() - this.#askedAtMs >= Math.min(maxFiguresAgeMs, repairGraceMs / 2)) await this.#askAll(absent)
    const nowMs = clock.elapsed()
    const watched = [...this.#watched].filter(([id, { capacityBytes }]) => capacityBytes > 0 && !absent.has(id))
    const mostBytes = mostBelievedBytes(watched.map(([, { capacityBytes }]) => capacityBytes))
    return watched.map(([id, { sinceMs, usedBytes, capacityBytes, lastMove, announced }]) => {
      // Whatever its figures do, pieces do not flow to a peer and straight back.
      const turnsAtMs =
        (lastMove?.atMs ?? Number.NEGATIVE_INFINITY) + repairGraceMs + (announced ? announcementLagMs : 0)
      const just = nowMs < turnsAtMs ? lastMove?.direction : undefined
      return {
        ...{ id, usedBytes, capacityBytes: Math.min(capacityBytes, mostBytes) },
        // One that is larger than is believed seems fuller than it may be, so it keeps what it has.
        mayGive: just !== 'took' && capacityBytes <= mostBytes,
        mayTake: just !== 'gave' && nowMs - sinceMs >= repairGraceMs,
      }
    })
  }

  /** A peer that is missed starts its wait again. */
  miss(peers: Iterable<PeerId>): void {
    for (const peer of peers) this.#watched.delete(peer)
  }

  noteMove(from: Fill, to: Fill, bytes: number): void {
    const note = (fill: Fill, direction: Direction, takenBytes: number) => {
      fill.usedBytes += takenBytes
      fill[direction === 'gave' ? 'mayTake' : 'mayGive'] = false
      const watched = this.#watched.get(fill.id)
      if (watched) watched.lastMove = { direction, atMs: this.#place.clock.elapsed() }
      if (watched?.announced) watched.announced.takenBytes += takenBytes
    }
    note(from, 'gave', -bytes)
    note(to, 'took', bytes)
  }

  #loggedBytes(): Map<PeerId, number> {
    const totals = new Map<PeerId, number>()
    for (const [vault, own] of this.#logged) {
      if (!this.#ledger.state(vault)) this.#logged.delete(vault)
      else for (const [peer, bytes] of own) totals.set(peer, (totals.get(peer) ?? 0) + bytes)
    }
    return totals
  }

  async #askAll(absent: ReadonlyMap<PeerId, unknown>): Promise<void> {
    const { directory, clock } = this.#place
    const logged = this.#loggedBytes()
    const announcedFill = ({ freeBytes, usedBytes = 0 }: KnownPeer) => usedBytes / (usedBytes + freeBytes)
    const strangers = (await directory.ready('storage', 1, this.#signal))
      .filter(({ id }) => !logged.has(id))
      .sort(
        (a, b) =>
          announcedFill(a) - announcedFill(b) || Number(this.#watched.has(b.id)) - Number(this.#watched.has(a.id)),
      )
      .slice(0, maxWatchedStrangers)
    const asked = new Set([...logged.keys(), ...strangers.map(({ id }) => id)].filter((id) => !absent.has(id)))
    this.miss(this.#watched.keys().filter((id) => !asked.has(id)))
    await forEach(asked, peersAtOnce, (id) => this.#ask(id, logged.get(id) ?? 0).catch(() => this.miss([id])))
    this.#signal.throwIfAborted()
    this.#askedAtMs = clock.elapsed()
  }

  async #ask(id: PeerId, loggedBytes: number): Promise<void> {
    const place = this.#place
    const options = { signal: this.#signal, timeoutMs: askTimeoutMs }
    const known = place.directory.known(id)
    const keep = (figures: Omit<Watched, 'sinceMs'>) =>
      void this.#watched.set(id, { sinceMs: place.clock.elapsed(), ...this.#watched.get(id), ...figures })
    if (!known || known.usedBytes !== undefined) {
      const { freeBytes, usedBytes, leavingBytes } = await call(place, id, pieceMethods.space, {}, options)
      // A peer that says it is empty is not given more than its share of what the logs show.
      return keep({ usedBytes: Math.max(loggedBytes, usedBytes - leavingBytes), capacityBytes: freeBytes + usedBytes })
    }
    await call(place, id, alive, {}, options)
    const before = this.#watched.get(id)?.announced
    const announced = before?.freeBytes === known.freeBytes ? before : { freeBytes: known.freeBytes, takenBytes: 0 }
    const freeBytes = Math.max(0, announced.freeBytes - announced.takenBytes)
    keep({ usedBytes: loggedBytes, capacityBytes: loggedBytes + freeBytes, announced })
  }
}
