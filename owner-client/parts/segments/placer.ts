import { totalLength } from '../../../crypto/bytes.ts'
import { DamagedError, present, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { call, type Method } from '../../../network/rpc.ts'
import type { Surroundings } from '../../../network/surroundings.ts'
import type { Holder, Receipt } from '../../../protocol/log/entry.ts'
import type { Follower } from '../../../protocol/log/follower.ts'
import { type Addressed, addressOf } from '../../../protocol/log/protocol.ts'
import { isReceipt } from '../../../protocol/log/receipts.ts'
import { piecesWanted } from '../../../protocol/log/state.ts'
import { blocksAt } from '../../../protocol/pieces/coding.ts'
import { maxStripesPerCall, pieceMethods } from '../../../protocol/pieces/protocol.ts'
import { issueWarrant } from '../../../protocol/pieces/warrant.ts'
import { writeQuorum } from '../../../protocol/placement.ts'
import { describeFailures, type Failure } from '../../../protocol/quorum.ts'
import type { Session } from '../../device/session.ts'
import type { Warn } from '../naming.ts'
import { type Placing, relayRound } from './relaying.ts'
import type { SealedSegment } from './sealed-segment.ts'

/** Below this, the extra round trips of relayed coding cost more than the transfers that it saves. */
const leastRelayedBytes = 2 ** 20
/** A peer that is alive may queue a piece behind others for this long. */
const combineTimeoutMs = 5 * 60_000
/** And a shorter call behind those of many other writers. */
const busyTimeoutMs = 60_000
const maxTriesPerPeer = 8

export interface PlacerParts {
  session: Omit<Surroundings, 'disk'> & Pick<Session, 'certificate' | 'roster' | 'writePace'>
  log: Pick<Follower, 'vault' | 'state'>
  warn: Warn
}

/** Places one segment: its first k pieces go out from here, and the other holders code theirs from those. */
export class Placer implements Placing {
  readonly #parts: PlacerParts
  readonly sealed: SealedSegment
  readonly address: Addressed
  readonly signal: AbortSignal
  readonly #placed = new Map<PeerId, Receipt>()
  readonly #failures: Failure[] = []
  readonly #tries = new Map<PeerId, number>()
  #queue: PeerId[] = []

  constructor(parts: PlacerParts, sealed: SealedSegment, signal: AbortSignal) {
    this.#parts = parts
    this.sealed = sealed
    this.address = addressOf(parts.log.state)
    this.signal = signal
  }

  get points(): number[] {
    return [...this.#placed.values()].map(({ point }) => point)
  }

  async place(): Promise<Receipt[]> {
    const { roster, directory } = this.#parts.session
    const { state } = this.#parts.log
    const { settings, format } = state
    const { id, k, size } = this.sealed.segment
    const n = piecesWanted(state, this.sealed.segment)
    const needed = writeQuorum({ k, n })
    this.#queue = await roster.candidates(id, n, needed, format)
    let relays = settings.coding === 'relayed' && size >= leastRelayedBytes
    for (let lookedAgain = false; this.#placed.size < n; ) {
      this.signal.throwIfAborted()
      if (this.#queue.length === 0) {
        if (lookedAgain || this.#failures.length === 0) break
        lookedAgain = true
        roster.forgetList()
        const spares = await roster.candidates(id, n + this.#failures.length, 0, format)
        this.#queue = spares.filter(
          (peer) => !this.#placed.has(peer) && !this.#failures.some((failure) => failure.peer === peer),
        )
        continue
      }
      const columns = Array.from({ length: k }, (_, column) => column).filter((column) => !this.points.includes(column))
      if (columns.length > 0) {
        await Promise.all(columns.slice(0, n - this.#placed.size).map((column) => this.#fill(column)))
        continue
      }
      const coders = this.#queue.splice(0, n - this.#placed.size)
      if (relays && coders.length > 1) await relayRound(this, coders, this.#parts.session.random, this.#parts.warn)
      else await Promise.all(coders.map((peer) => this.combine(peer)))
      relays = false
    }
    const reached = this.#placed.size
    if (reached < needed)
      throw await roster.shortfall('storage peers needed took a piece', needed, reached, this.#failures)
    if (reached < n) {
      const usual = this.#parts.log.state.epochs.at(-1)?.holders.filter((peer) => !this.#placed.has(peer)) ?? []
      const lines = describeFailures(directory, await roster.explain(n - reached, this.#failures, usual, format))
      this.#parts.warn([`data is stored on ${reached} of ${n} peers until repair finds more`, ...lines].join('\n'))
    }
    return [...this.#placed.values()].sort((a, b) => a.point - b.point)
  }

  fail(peer: PeerId, error: unknown): void {
    this.signal.throwIfAborted()
    this.#placed.delete(peer)
    if (!this.#failures.some((failure) => failure.peer === peer)) this.#failures.push({ peer, error })
  }

  /** Gives a peer another turn, in which it collects the blocks itself. */
  retry(peer: PeerId): void {
    const tries = (this.#tries.get(peer) ?? 0) + 1
    this.#tries.set(peer, tries)
    if (tries < maxTriesPerPeer) this.#queue.unshift(peer)
    else this.fail(peer, new UnavailableError(`it made no usable piece in ${tries} tries`))
  }

  accept(peer: PeerId, receipt: Receipt | undefined): void {
    if (receipt?.peer !== peer || !isReceipt(receipt, this.address.vault, this.sealed.segment, 0)) {
      throw new DamagedError('it gave no valid receipt')
    }
    if (this.points.includes(receipt.point)) this.retry(peer)
    else this.#placed.set(peer, receipt)
  }

  /** Offers one of the first k pieces to one peer after another. */
  async #fill(column: number): Promise<void> {
    for (let peer = this.#queue.shift(); peer; peer = this.#queue.shift()) {
      try {
        const receipt = await this.#send(peer, column)
        return this.accept(peer, receipt?.point === column ? receipt : undefined)
      } catch (error) {
        this.fail(peer, error)
      }
    }
  }

  #send(peer: PeerId, point: number): Promise<Receipt | undefined> {
    const { session } = this.#parts
    const { segment, hashes, shape } = this.sealed
    const starts = Array.from({ length: Math.ceil(shape.stripes / maxStripesPerCall) }, (_, i) => i * maxStripesPerCall)
    return session.roster.watch(peer, this.signal, async (signal) => {
      const sendPart = (firstStripe: number) => {
        const body = this.sealed.column(point, firstStripe, maxStripesPerCall)
        const request = { ...this.address, segment, point, hashes: hashes.bytes, firstStripe }
        const transfer = { peer, bytes: totalLength(body), patienceMs: 1000, onLate() {}, signal }
        return session.writePace.run(transfer, () =>
          call(session, peer, pieceMethods.write, request, { body, signal, timeoutMs: busyTimeoutMs }),
        )
      }
      const parts = []
      for (const firstStripe of starts) {
        parts.push(sendPart(firstStripe))
        // The other columns queue a part each meanwhile, so the bytes in flight go to k peers and not to one.
        await Promise.resolve()
      }
      return (await Promise.all(parts)).find(({ receipt }) => receipt)?.receipt
    })
  }

  /** A call that is waited for while its peer answers probes. */
  ask<Request, Reply>(peer: PeerId, method: Method<Request, Reply>, request: Request, timeoutMs = busyTimeoutMs) {
    const { session } = this.#parts
    return session.roster.watch(peer, this.signal, (signal) =>
      call(session, peer, method, request, { signal, timeoutMs }),
    )
  }

  /** Has a peer collect the blocks and keep its own combination, and relay those for `relayTo`'s rows. */
  async combine(peer: PeerId, relayTo?: Holder[]): Promise<void> {
    const { session } = this.#parts
    const { segment } = this.sealed
    const request = {
      ...this.address,
      segment,
      revision: 0,
      sources: [...this.#placed.values()].map(({ peer, point }) => ({ peer, point })),
      taken: [...this.points, ...(relayTo ?? []).map(({ point }) => point)],
      relayTo,
      warrant: issueWarrant(session, this.address.vault, segment.id, peer),
    }
    try {
      const { receipt, failed } = await this.ask(peer, pieceMethods.combine, request, combineTimeoutMs)
      if (receipt) return this.accept(peer, receipt)
      const blamed = request.sources.filter((source) => failed.some((failure) => failure.peer === source.peer))
      const sound = await Promise.all(blamed.map((source) => this.#stillServes(source)))
      if (sound.includes(false)) return this.retry(peer)
      throw new UnavailableError(`it could not collect the blocks: ${failed[0]?.reason ?? 'no reason given'}`)
    } catch (error) {
      this.fail(peer, error)
    }
  }

  readonly #trials = new Map<PeerId, Promise<boolean>>()

  /** One peer's complaint is no proof, so the writer reads the piece itself before it gives a holder up. */
  #stillServes({ peer, point }: Holder): Promise<boolean> {
    const { session } = this.#parts
    const { segment, shape } = this.sealed
    const tryPiece = async (signal: AbortSignal) => {
      for (let firstStripe = 0; firstStripe < shape.stripes; firstStripe += maxStripesPerCall) {
        const stripes = this.sealed.stripes(firstStripe, maxStripesPerCall)
        const request = {
          ...this.address,
          segment: segment.id,
          point,
          firstStripe,
          stripes: stripes.length,
          withHashes: false,
        }
        const { body } = await call(session, peer, pieceMethods.read, request, {
          signal,
          expectBytes: stripes.length * shape.blockBytes,
        })
        if (!Buffer.concat(present(blocksAt([point], stripes)[0])).equals(body))
          throw new DamagedError('it did not keep its piece')
      }
      return true
    }
    const trial =
      this.#trials.get(peer) ??
      session.roster.watch(peer, this.signal, tryPiece).catch((error: unknown) => {
        this.fail(peer, error)
        return false
      })
    this.#trials.set(peer, trial)
    return trial.then((serves) => {
      if (serves) this.#trials.delete(peer)
      return serves
    })
  }
}
