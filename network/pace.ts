import { kindOf } from '../crypto/errors.ts'
import type { PeerId } from '../crypto/ids.ts'
import type { Clock } from '../platform/clock.ts'
import { Budget } from '../platform/turns.ts'

const leastInFlightBytes = 2 ** 20
const firstInFlightBytes = 4 * 2 ** 20
const mostInFlightBytes = 24 * 2 ** 20
/** Short calls wait behind the transfers, so more bytes are let out only while those queue for less than this. */
const maxQueuedMs = 200
/** Fewer are let out once transfers take twice this long, until they take less again. */
const briskMs = 1000
const firstGuessMs = 500
const benchMs = 30_000

export interface Transfer {
  peer: PeerId
  bytes: number
  /** The least time after which the transfer can count as late. */
  patienceMs: number
  onLate(): void
  signal?: AbortSignal | undefined
}

/**
 * Keeps the link full with few bytes queued, so that a slow link is not taken for slow peers, and remembers the peers
 * that failed or lagged behind the rest.
 */
export class Pace {
  readonly #clock: Clock
  readonly #inFlight = new Budget(firstInFlightBytes)
  readonly #benchedUntil = new Map<PeerId, number>()
  #usualMs = firstGuessMs
  #quickestMs = Number.POSITIVE_INFINITY

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** Whether a peer should be asked last. */
  isBenched(peer: PeerId): boolean {
    if ((this.#benchedUntil.get(peer) ?? 0) <= this.#clock.elapsed()) this.#benchedUntil.delete(peer)
    return this.#benchedUntil.has(peer)
  }

  bench(peer: PeerId): void {
    this.#benchedUntil.set(peer, this.#clock.elapsed() + benchMs)
  }

  async run<T>({ peer, bytes, patienceMs, onLate, signal }: Transfer, task: () => Promise<T>): Promise<T> {
    const release = await this.#inFlight.acquire(bytes, signal)
    const startMs = this.#clock.elapsed()
    const dueInMs = () => startMs + Math.max(patienceMs, 4 * this.#usualMs) - this.#clock.elapsed()
    const watch = () => {
      // The usual time may have risen or fallen since the transfer began.
      if (dueInMs() > 0) {
        cancel = this.#clock.after(Math.min(patienceMs, dueInMs() + 1), watch)
        return
      }
      release()
      this.bench(peer)
      onLate()
    }
    let cancel = this.#clock.after(patienceMs, watch)
    try {
      const result = await task()
      this.#learn(bytes, this.#clock.elapsed() - startMs)
      this.#benchedUntil.delete(peer)
      return result
    } catch (error) {
      if (!signal?.aborted && kindOf(error) === 'unavailable') this.bench(peer)
      throw error
    } finally {
      cancel()
      release()
    }
  }

  #learn(bytes: number, tookMs: number): void {
    this.#usualMs += (tookMs - this.#usualMs) / (tookMs > this.#usualMs ? 2 : 8)
    this.#quickestMs = Math.min(this.#quickestMs, tookMs)
    const hasRoom = this.#inFlight.limit < firstInFlightBytes || tookMs < this.#quickestMs + maxQueuedMs
    const change = tookMs < briskMs && hasRoom ? bytes : tookMs > 2 * briskMs ? -bytes / 2 : 0
    this.#inFlight.limit = Math.min(mostInFlightBytes, Math.max(leastInFlightBytes, this.#inFlight.limit + change))
  }
}
