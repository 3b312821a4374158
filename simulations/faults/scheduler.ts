import { setImmediate } from 'node:timers'
import { present } from '../../crypto/errors.ts'

/** One run of one process. Once it is over, none of its events happen, so its promises stay pending for good. */
export interface Life {
  alive: boolean
}

interface Event {
  atMs: number
  order: number
  life: Life | undefined
  action: (() => void) | undefined
}

const isBefore = (a: Event, b: Event) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order)

const realWork: (() => Promise<void>)[] = []

/** Runs work that needs Node's thread pool between two events and alone, so that its timing cannot change a run. */
export function betweenEvents<T>(work: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => realWork.push(() => work().then(resolve, reject)))
}

/** Virtual time. Each event's promises run until all of them wait for another event, and only then does time move. */
export class Scheduler {
  nowMs = 0
  readonly #heap: Event[] = []
  #made = 0

  after(delayMs: number, life: Life | undefined, action: () => void): () => void {
    const event: Event = { atMs: this.nowMs + Math.max(0, delayMs), order: this.#made++, life, action }
    const heap = this.#heap
    let at = heap.length
    for (; at > 0 && isBefore(event, heap[(at - 1) >> 1] as Event); at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1] as Event
    heap[at] = event
    return () => {
      event.action = undefined
    }
  }

  sleep(delayMs: number, life?: Life): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, life, resolve))
  }

  #take(): Event {
    const heap = this.#heap
    const first = present(heap[0], 'the next event')
    const last = heap.pop() as Event
    let at = 0
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1] as Event, heap[child] as Event)) child++
      if (!isBefore(heap[child] as Event, last)) break
      heap[at] = heap[child] as Event
    }
    if (heap.length > 0) heap[at] = last
    return first
  }

  /** Runs events until `isOver` holds. */
  async run(isOver: () => boolean): Promise<void> {
    for (;;) {
      await new Promise(setImmediate)
      const work = realWork.shift()
      if (work) {
        await work()
        continue
      }
      if (isOver()) return
      let event = this.#take()
      while (!event.action || event.life?.alive === false) event = this.#take()
      this.nowMs = event.atMs
      event.action()
    }
  }
}
