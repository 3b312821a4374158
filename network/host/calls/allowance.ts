import type { Clock } from '../../../platform/clock.ts'

export const maxRequestBytes = 32 * 2 ** 20
const maxUnsentBytes = 32 * 2 ** 20
/** What a request counts for at least, which bounds their number too. */
export const minRequestBytes = 16 * 1024
export const maxFreshHandlers = 32
/** A handler that has run this long may be waiting for a later request, so it stops holding that request back. */
export const freshMs = 250
/** Each holds up to a window of data. */
const maxWaitingStreams = 64

export interface Claimant {
  /** Called when there may be room again. */
  retry(): void
}

/** What one user, one peer or the guests of one invitation may hold of a host, over all their connections. */
export class Allowance {
  readonly #clock: Clock
  readonly #waiting = new Set<Claimant>()
  readonly #paused = new Set<Claimant>()
  readonly #fresh = new Map<object, number>()
  #requestBytes = 0
  #unsentBytes = 0
  #cancelTimer: (() => void) | undefined
  #waking = false

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** 'wait' stops a stream until `retry`. 'refuse' means that too many streams are stopped already. */
  holdRequest(claimant: Claimant, bytes: number): 'held' | 'wait' | 'refuse' {
    if (this.#requestBytes + bytes <= maxRequestBytes && (this.#paused.size === 0 || this.#isNext(claimant))) {
      if (this.#paused.delete(claimant)) this.#wake()
      this.#requestBytes += bytes
      return 'held'
    }
    if (!this.#paused.has(claimant) && this.#paused.size >= maxWaitingStreams) return 'refuse'
    this.#paused.add(claimant)
    return 'wait'
  }

  releaseRequest(bytes: number): void {
    this.#requestBytes -= bytes
    this.#wake()
  }

  /** Answers are not sized until they exist, so their memory is bounded by starting only a few handlers at a time. */
  startHandler(claimant: Claimant, handler: object): boolean {
    const now = this.#clock.elapsed()
    for (const [running, startedMs] of this.#fresh) {
      if (now - startedMs < freshMs) break
      this.#fresh.delete(running)
    }
    if (this.#fresh.size < maxFreshHandlers && this.#unsentBytes < maxUnsentBytes) {
      this.#fresh.set(handler, now)
      return true
    }
    this.#waiting.add(claimant)
    if (this.#fresh.size > 0) {
      this.#cancelTimer ??= this.#clock.after(freshMs / 2, () => {
        this.#cancelTimer = undefined
        this.#wake()
      })
    }
    return false
  }

  endHandler(handler: object): void {
    this.#fresh.delete(handler)
    this.#wake()
  }

  addUnsent(bytes: number): void {
    this.#unsentBytes += bytes
    if (bytes < 0) this.#wake()
  }

  forget(claimant: Claimant): void {
    this.#waiting.delete(claimant)
    this.#paused.delete(claimant)
    this.#wake()
  }

  /** Streams take turns, so that a long request is not passed for ever by short ones. */
  #isNext(claimant: Claimant): boolean {
    return this.#paused.values().next().value === claimant
  }

  #wake(): void {
    if (this.#waking || this.#waiting.size + this.#paused.size === 0) return
    this.#waking = true
    queueMicrotask(() => {
      this.#waking = false
      const [first, ...others] = this.#waiting
      this.#waiting.clear()
      // The first in line goes last next time.
      for (const claimant of first ? [...others, first] : []) claimant.retry()
      this.#paused.values().next().value?.retry()
    })
  }
}
