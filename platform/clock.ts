import { UnavailableError } from '../crypto/errors.ts'

/** Time as a parameter, so that the simulator can run production code on a virtual clock. */
export interface Clock {
  /** Milliseconds since 1970. It may jump, and it differs between machines. */
  now(): number
  /** Milliseconds since some start. It never goes back. */
  elapsed(): number
  /** Calls `action` once, and returns a function that cancels the call. */
  after(delayMs: number, action: () => void): () => void
}

const maxTimerMs = 2 ** 31 - 1
const heldUpMs = 250

export const systemClock: Clock = {
  now: () => Date.now(),
  elapsed: () => performance.now(),
  after(delayMs, action) {
    let timer: NodeJS.Timeout
    const dueMs = performance.now() + delayMs
    // A process that was held up has answers waiting in its sockets. It reads them before it blames their senders.
    const fire = () => {
      if (performance.now() - dueMs > heldUpMs) timer = setTimeout(action, heldUpMs)
      else action()
    }
    const wait = (leftMs: number) => {
      timer = setTimeout(leftMs > maxTimerMs ? () => wait(leftMs - maxTimerMs) : fire, Math.min(leftMs, maxTimerMs))
    }
    wait(delayMs)
    return () => clearTimeout(timer)
  },
}

export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(signal.reason)
    const abort = () => {
      cancel()
      reject(signal?.reason)
    }
    const cancel = clock.after(delayMs, () => {
      signal?.removeEventListener('abort', abort)
      resolve()
    })
    signal?.addEventListener('abort', abort, { once: true })
  })
}

/** Runs `task` with a signal that aborts after `limitMs` or with `outer`. It ends then even if the task does not. */
export async function within<T>(
  clock: Clock,
  limitMs: number,
  outer: AbortSignal | undefined,
  task: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  outer?.throwIfAborted()
  const controller = new AbortController()
  const stopped = Promise.withResolvers<never>()
  const stop = (reason: unknown) => {
    stopped.reject(reason)
    controller.abort(reason)
  }
  const follow = () => stop(outer?.reason)
  const cancel = clock.after(limitMs, () =>
    stop(new UnavailableError(`no answer in ${Math.round(limitMs / 100) / 10} s`)),
  )
  outer?.addEventListener('abort', follow, { once: true })
  try {
    return await Promise.race([stopped.promise, task(controller.signal)])
  } finally {
    cancel()
    outer?.removeEventListener('abort', follow)
  }
}

/** Runs `task` again and again, with a pause before each run, until `signal` aborts. A failed run does not end it. */
export async function repeat(
  clock: Clock,
  pauseMs: () => number,
  signal: AbortSignal,
  task: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<void> {
  while (!signal.aborted) {
    try {
      await sleep(clock, pauseMs(), signal)
      await task()
    } catch (error) {
      if (!signal.aborted) onError(error)
    }
  }
}
