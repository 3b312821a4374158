interface Event {
  time: number
  act(): void
}

/** The clock of a discrete-event model: a binary heap of what happens before `end`. */
export class Agenda {
  now = 0
  readonly #end: number
  readonly #heap: Event[] = []

  constructor(end: number) {
    this.#end = end
  }

  after(delay: number, act: () => void): void {
    const event = { time: this.now + delay, act }
    if (event.time >= this.#end) return
    let at = this.#heap.length
    for (; at > 0 && (this.#heap[(at - 1) >> 1] as Event).time > event.time; at = (at - 1) >> 1) {
      this.#heap[at] = this.#heap[(at - 1) >> 1] as Event
    }
    this.#heap[at] = event
  }

  runToEnd(): void {
    for (let event = this.#pop(); event; event = this.#pop()) {
      this.now = event.time
      event.act()
    }
    this.now = this.#end
  }

  #pop(): Event | undefined {
    const heap = this.#heap
    const [first, last] = [heap[0], heap.pop()]
    if (!last || first === last) return first
    let at = 0
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && (heap[child + 1] as Event).time < (heap[child] as Event).time) child++
      if ((heap[child] as Event).time >= last.time) break
      heap[at] = heap[child] as Event
      at = child
    }
    heap[at] = last
    return first
  }
}
