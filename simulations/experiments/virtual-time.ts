import type { Clock } from '../../platform/clock.ts'
import { Scheduler } from '../faults/scheduler.ts'
import type { Dice } from './dice.ts'

/** In the past, because Kademlia holds a `new Date()` against `Date.now()` to see if its table is stale. */
const startOfTimeMs = Date.UTC(2020, 0)

type Action = (...values: unknown[]) => void

/** As much of Node's Timeout as libp2p uses. */
interface Timer {
  cancel(): void
  unref(): void
}

/** Returns a function that puts the old members back. */
function replace(owner: object, members: object): () => void {
  const before = Object.fromEntries(Object.keys(members).map((name) => [name, Reflect.get(owner, name)]))
  Object.assign(owner, members)
  return () => void Object.assign(owner, before)
}

/**
 * Runs `work` on a virtual clock. libp2p takes neither a clock nor randomness, so this thread's own are replaced
 * meanwhile, and nothing else may run on it. Time waits for no disk or socket, so `work` must use neither.
 */
export async function inVirtualTime<T>(dice: Dice, work: (clock: Clock) => Promise<T>): Promise<T> {
  const scheduler = new Scheduler()
  const clock: Clock = {
    now: () => Math.floor(startOfTimeMs + scheduler.nowMs),
    elapsed: () => scheduler.nowMs,
    after: (delayMs, action) => scheduler.after(delayMs, undefined, action),
  }
  const once = (action: Action, delayMs = 0, ...values: unknown[]): Timer => ({
    cancel: clock.after(delayMs, () => action(...values)),
    unref() {},
  })
  const repeatedly = (action: Action, everyMs: number): Timer => {
    const tick = () => {
      Object.assign(timer, once(tick, everyMs))
      action()
    }
    const timer = once(tick, everyMs)
    return timer
  }
  const cancel = (timer?: Timer) => timer?.cancel()
  const timeout = (delayMs: number) => {
    const limit = new AbortController()
    clock.after(delayMs, () => limit.abort(new DOMException('The operation timed out', 'TimeoutError')))
    return limit.signal
  }

  const undo = [
    replace(globalThis, { setTimeout: once, setInterval: repeatedly, setImmediate: (action: Action) => once(action) }),
    replace(globalThis, { clearTimeout: cancel, clearInterval: cancel }),
    replace(AbortSignal, { timeout }),
    replace(Date, { now: clock.now }),
    // Kademlia shuffles the peers that a walk starts from.
    replace(Math, { random: () => dice.uniform() }),
    // libp2p throws errors in its ordinary work, and their stacks are costly.
    replace(Error, { stackTraceLimit: 0 }),
  ]
  try {
    let over = false
    const result = work(clock)
    const end = () => {
      over = true
    }
    result.then(end, end)
    await scheduler.run(() => over)
    return await result
  } finally {
    for (const step of undo) step()
  }
}
