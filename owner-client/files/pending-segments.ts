import { present } from '../../crypto/errors.ts'
import type { SegmentId } from '../../crypto/ids.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { repeat } from '../../platform/clock.ts'
import { coalesce } from '../../platform/turns.ts'
import type { Stored } from '../../protocol/log/entry.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import { latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import type { ChunkList } from '../parts/catalog/changes.ts'
import type { Content } from '../parts/content.ts'
import type { Committer, Shipment } from './committer.ts'

/** Finished segments are logged as pending, so that an interrupted upload keeps them: less often as it goes on. */
const unloggedMs = (ageMs: number) => Math.min(10_000, Math.max(2000, ageMs / 3))

interface Finished {
  stored: Stored
  chunks: ChunkList | undefined
}

export interface ShipmentParts {
  session: Pick<Surroundings, 'clock'>
  log: Pick<Follower, 'state' | 'ledger' | 'placement'>
  committer: Pick<Committer, 'writeEntry' | 'leaseMs'>
}

interface Sender {
  /** The catalog now has these chunks. */
  onLogged(chunks: ChunkList): void
  /** Stores a segment's plaintext under the open epoch and a new ID. */
  storeAgain(stored: Stored): Promise<Stored>
}

/** The segments that one upload has stored or counts on, kept safe until a file names them. */
export class PendingSegments implements Shipment {
  readonly #parts: ShipmentParts
  readonly #signal: AbortSignal
  readonly #sender: Sender
  #unlogged: Finished[] = []
  /** Segments that were encrypted again, because their epoch closed before they were logged. */
  readonly #renamed = new Map<SegmentId, SegmentId>()
  /** Logged segments that this upload counts on, each with the time at which to look at its lease. */
  readonly #leased = new Map<SegmentId, number>()

  /** It works in the background until `signal` aborts. */
  constructor(parts: ShipmentParts, signal: AbortSignal, sender: Sender) {
    const { clock } = parts.session
    this.#parts = parts
    this.#signal = signal
    this.#sender = sender
    const startMs = clock.elapsed()
    const pauseMs = () => Math.min(unloggedMs(clock.elapsed() - startMs), parts.committer.leaseMs / 4)
    // A failure here is not final: the same segments go into the next entry.
    void repeat(
      clock,
      pauseMs,
      signal,
      () => this.logPending(),
      () => {},
    )
  }

  add(stored: Stored, chunks: ChunkList | undefined): void {
    this.#unlogged.push({ stored, chunks })
  }

  /** Whether a file may share a logged segment's bytes. If so, its lease is looked after from now on. */
  countOn(segment: SegmentId): boolean {
    if (this.#leased.has(segment)) return true
    const status = this.#parts.log.placement(segment)?.status
    if (status !== 'live' && status !== 'pending') return false
    this.#leased.set(segment, 0)
    return true
  }

  /** Logs the finished segments, and renews the leases that are half over. */
  readonly logPending = coalesce(async () => {
    const { session, log, committer } = this.#parts
    const { clock } = session
    const { leaseMs } = committer
    const isDue = ([id, lookAtMs]: [SegmentId, number]) => {
      if (lookAtMs > clock.now()) return false
      const segment = log.placement(id)
      const dueMs = segment?.status === 'pending' ? segment.untilMs - leaseMs / 2 : Number.POSITIVE_INFINITY
      this.#leased.set(id, dueMs)
      return dueMs < clock.now()
    }
    const due = () => [...this.#leased].filter(isDue).map(([id]) => id)
    if (this.#unlogged.length === 0 && due().length === 0) return
    await committer.writeEntry(this, this.#signal, () => {
      const segments = due()
      if (segments.length === 0 && this.#unlogged.length === 0) return undefined
      return { actions: segments.length > 0 ? [{ type: 'renew', segments, leaseMs }] : [], changes: {} }
    })
  })

  resolve(content: Content): Content {
    if (this.#renamed.size === 0) return content
    const latest = (id: SegmentId): SegmentId => (this.#renamed.has(id) ? latest(present(this.#renamed.get(id))) : id)
    return content.map((extent) => ({ ...extent, segment: latest(extent.segment) }))
  }

  cargo(state: VaultState) {
    // An entry whose fate was unknown when its call failed may have been decided since.
    const { ledger } = this.#parts.log
    const arrived = this.#unlogged.filter(({ stored }) => ledger.segment(state.id, stored.segment.id))
    for (const { stored, chunks } of arrived) {
      this.#leased.set(stored.segment.id, 0)
      if (chunks) this.#sender.onLogged(chunks)
    }
    this.#unlogged = this.#unlogged.filter((finished) => !arrived.includes(finished))
    return {
      stored: this.#unlogged.map(({ stored }) => stored),
      chunks: this.#unlogged.flatMap(({ chunks }) => chunks ?? []),
    }
  }

  /** A removed member knows the key of a closed epoch, so what was not logged in time is encrypted again. */
  readonly reseal = coalesce(async () => {
    const { log } = this.#parts
    this.cargo(log.state)
    for (const finished of [...this.#unlogged]) {
      const { segment } = finished.stored
      if (segment.epoch === latestEpochNumber(log.state)) continue
      finished.stored = await this.#sender.storeAgain(finished.stored)
      const { id } = finished.stored.segment
      finished.chunks &&= { ...finished.chunks, segment: id }
      this.#renamed.set(segment.id, id)
    }
  })
}
