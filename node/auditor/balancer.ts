import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { PeerId, SegmentId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import { balanceRateOf, type PeerSurroundings } from '../../network/surroundings.ts'
import { sleep, within } from '../../platform/clock.ts'
import type { Action } from '../../protocol/log/entry.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import type { Placement, VaultState } from '../../protocol/log/state.ts'
import { SourcesFailed } from '../../protocol/pieces/windows.ts'
import { nameOf } from '../../protocol/quorum.ts'
import { type Fill, isUneven, type Move, planMoves } from '../../protocol/repair/evening.ts'
import type { Pass } from '../../protocol/repair/pass.ts'
import { committer, segmentCase } from '../../protocol/repair/repair.ts'
import { tellHolders } from '../../protocol/repair/tidy.ts'
import { Fills } from './fills.ts'

/** A vault's next roll call waits for a stint of moves, so one lasts `repair.grace`, within these bounds. */
const leastStintMs = 5000
const maxStintMs = 30_000
const maxMovesPerStint = 256
const moveTimeoutMs = 2 * 60_000
/** What a move counts for at least, for its calls, its syncs and its place in the log. */
const leastMoveBytes = 64 * 1024
const distrustMs = 7 * 86_400_000

/** A move whose piece is on the new peer, and that the log has yet to take. */
interface Made extends Move {
  action: Action
  isCurrent(state: VaultState): boolean
}

/** Evens out the storage peers' fill: one piece at a time, for all of an auditor's vaults, within `balance.rate`. */
export class Balancer {
  readonly #place: PeerSurroundings
  readonly #fills: Fills
  /** Peers that take nothing, and segments that stay where they are, until then. */
  readonly #restsUntilMs = new Map<PeerId | SegmentId, number>()
  /** The last move's traffic. The next waits until the rate has paid for it, so that no credit builds up for a burst. */
  #debt = { bytes: 0, sinceMs: 0 }
  #repairedAtMs = Number.NEGATIVE_INFINITY
  #isBusy = false

  constructor(ledger: Ledger, place: PeerSurroundings, signal: AbortSignal) {
    this.#place = place
    this.#fills = new Fills(ledger, place, signal)
  }

  distrust(peer: PeerId): void {
    this.#rest(peer, distrustMs)
  }

  /** Some vault is being repaired, and has the links to itself until a stint's time has passed without that. */
  giveWay(): void {
    this.#repairedAtMs = this.#place.clock.elapsed()
  }

  #rest(what: PeerId | SegmentId, forMs: number): void {
    const untilMs = this.#place.clock.elapsed() + forMs
    this.#restsUntilMs.set(what, Math.max(untilMs, this.#restsUntilMs.get(what) ?? 0))
  }

  get #stintMs(): number {
    return Math.min(maxStintMs, Math.max(leastStintMs, this.#place.timings().repairGraceMs))
  }

  /** Makes a stint of moves in one vault, until `isCalledAway`. Returns whether it logged any. */
  async even(pass: Pass, isCalledAway: () => boolean): Promise<boolean> {
    const { log } = pass.verifier
    this.#fills.miss(pass.roll.absent.keys())
    if (balanceRateOf(this.#place.timings()) === 0) return false
    this.#fills.count(log.vault, log.ledger.placements(log.vault))
    if (this.#isBusy || log.state.removal) return false
    this.#isBusy = true
    try {
      const fills = await this.#fillsFor(pass)
      const made = isUneven(fills) ? await this.#stint(pass, fills, isCalledAway) : []
      return made.length > 0 && (await this.#log(pass, made))
    } finally {
      this.#isBusy = false
    }
  }

  async #fillsFor({ verifier: { log, records }, roll }: Pass): Promise<Fill[]> {
    const { clock, directory } = this.#place
    const fills = await this.#fills.read(roll.absent)
    for (const [what, untilMs] of this.#restsUntilMs) if (untilMs <= clock.elapsed()) this.#restsUntilMs.delete(what)
    const flawed = new Set(records.findings().map(({ peer }) => peer))
    const isFit = (id: PeerId) => {
      const known = directory.known(id)
      return (
        known?.state === 'ready' && known.format >= log.state.format && !flawed.has(id) && !this.#restsUntilMs.has(id)
      )
    }
    return fills.map((fill) => ({ ...fill, mayTake: fill.mayTake && isFit(fill.id) }))
  }

  /** Whether a segment is here to stay, and each of its pieces is sound and within reach. */
  #isSettled(pass: Pass, segment: Placement): boolean {
    const { id, status, condemnedMs, holders } = segment
    if (status === 'pending' || condemnedMs !== undefined || this.#restsUntilMs.has(id)) return false
    return holders.every(({ peer }) => pass.isSound(id, peer)) && segmentCase(pass, segment).needs.length === 0
  }

  async #stint(pass: Pass, fills: Fill[], isCalledAway: () => boolean): Promise<Made[]> {
    const { clock, directory, timings } = this.#place
    const { log, signal } = pass.verifier
    const endMs = clock.elapsed() + this.#stintMs
    const segments = log.ledger.placements(log.vault).filter((segment) => this.#isSettled(pass, segment))
    const made: Made[] = []
    for (const move of planMoves(fills, [...segments], (peer) => directory.known(peer)?.zone)) {
      const rate = balanceRateOf(timings())
      const startMs = Math.max(clock.elapsed(), this.#debt.sinceMs + (1000 * this.#debt.bytes) / rate)
      if (rate === 0 || startMs >= endMs || made.length >= maxMovesPerStint) break
      await sleep(clock, Math.max(0, startMs - clock.elapsed()), signal)
      if (isCalledAway() || clock.elapsed() - this.#repairedAtMs < this.#stintMs) break
      const one = await this.#make(pass, move)
      if (one) made.push(one)
    }
    return made
  }

  async #make(pass: Pass, move: Move): Promise<Made | undefined> {
    const { clock, directory, journal, timings } = this.#place
    const { log, signal } = pass.verifier
    const { segment, from, to } = move
    const { pieceBytes } = shapeOf(segment)
    const { builder: make, isCurrent } = segmentCase(pass, segment)
    const builder = make()
    const sinceMs = clock.elapsed()
    this.#fills.doubt()
    try {
      await pass.watch(to.id, (watched) =>
        within(clock, moveTimeoutMs, watched, (bounded) => builder.move({ peer: from.id }, to.id, bounded)),
      )
      this.#fills.noteMove(from, to, pieceBytes)
      return { ...move, action: builder.action, isCurrent }
    } catch (error) {
      signal.throwIfAborted()
      // A conflict means that the placement has changed, which is no fault of the peer's.
      const isPeerAtFault = !(error instanceof SourcesFailed) && kindOf(error) !== 'conflict'
      this.#rest(isPeerAtFault ? to.id : segment.id, timings().auditEveryMs)
      if (kindOf(error) !== 'conflict') to.mayTake = false
      const about = { vault: log.vault, segment: segment.id, to: nameOf(directory, to.id) }
      journal.warn('cannot move a piece', { ...about, reason: messageOf(error) })
      return undefined
    } finally {
      // The next round tags the new piece, and fetches k pieces for that.
      const pieces = builder.fetchedPieces + (log.state.settings.publicAudit ? segment.k : 0)
      this.#debt = { bytes: Math.max(leastMoveBytes, pieces * pieceBytes), sinceMs }
    }
  }

  /** Logs the moves in one entry. Until then each piece is on both peers. */
  async #log({ verifier }: Pass, made: readonly Made[]): Promise<boolean> {
    const { journal, timings } = this.#place
    const { log, signal } = verifier
    const commit = committer(verifier)
    const taken = await Promise.all(made.map(({ action, isCurrent }) => commit(action, isCurrent))).catch(
      (error: unknown) => {
        // Key servers that take no entry would otherwise have these peers filled with strays.
        for (const { to } of made) this.#rest(to.id, timings().auditEveryMs)
        throw error
      },
    )
    const logged = made.filter((_, i) => taken[i])
    if (logged.length === 0) return false
    const bytes = logged.reduce((sum, { segment }) => sum + shapeOf(segment).pieceBytes, 0)
    journal.info('evened out', { vault: log.vault, pieces: logged.length, bytes })
    journal.count('evened_bytes_total', bytes)
    await tellHolders(
      this.#place,
      log,
      logged.flatMap(({ from, to }) => [from.id, to.id]),
      signal,
    )
    return true
  }
}
