import type { Clock } from '../../platform/clock.ts'

/** Waits for work that others share, and that goes on when this caller gives up. */
export function orAbort<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason)
    if (signal.aborted) abort()
    else signal.addEventListener('abort', abort, { once: true })
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}

/** Waits until `work` has ended, well or badly, or `limitMs` have passed. Says whether it ended. */
export function waitAtMost(clock: Clock, limitMs: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.after(limitMs, () => resolve(false))
    const end = () => {
      cancel()
      resolve(true)
    }
    work.then(end, end)
  })
}

/**
 * The first success. Each attempt starts when the one before has failed or has had `staggerMs` (as in RFC 8305).
 * When all fail it rejects with an AggregateError of their errors, in order.
 */
export async function firstSuccess<T>(clock: Clock, staggerMs: number, attempts: (() => Promise<T>)[]): Promise<T> {
  const won = Promise.withResolvers<void>()
  const started: Promise<T>[] = []
  let succeeded = false
  for (const attempt of attempts) {
    if (succeeded) break
    const running = attempt().then((value) => {
      succeeded = true
      won.resolve()
      return value
    })
    started.push(running)
    await waitAtMost(clock, staggerMs, Promise.race([running, won.promise]))
  }
  return Promise.any(started)
}

/** Callers with the same key share one run of the work. */
export class SharedWork<Key, T> {
  readonly #running = new Map<Key, Promise<T>>()

  has(key: Key): boolean {
    return this.#running.has(key)
  }

  run(key: Key, work: () => Promise<T>): Promise<T> {
    let running = this.#running.get(key)
    if (!running) {
      running = work().finally(() => this.#running.delete(key))
      this.#running.set(key, running)
    }
    return running
  }
}

/** For background work whose failure is already recorded, or is mended by the next attempt. */
export function ignore(): void {}
