/** Runs the tasks that share a key one after another, in the order in which they came. */
export class Turns<Key> {
  readonly #last = new Map<Key, Promise<unknown>>()

  take<T>(key: Key, task: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(task)
    const forget = () => {
      if (this.#last.get(key) === settled) this.#last.delete(key)
    }
    const settled: Promise<void> = result.then(forget, forget)
    this.#last.set(key, settled)
    return result
  }
}

/** Lets callers share runs of a task, where each caller needs a run that starts after it asked. */
export function coalesce<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve()
  let next: Promise<T> | undefined
  return () => {
    if (!next) {
      next = running.then(() => {
        next = undefined
        return task()
      })
      running = next.catch(() => {})
    }
    return next
  }
}

/** Admits tasks in order while their weights fit. A task heavier than the limit runs alone. */
export class Budget {
  limit: number
  #used = 0
  readonly #waiting = new Set<{ weight: number; admit: () => void }>()

  constructor(limit: number) {
    this.limit = limit
  }

  /** Resolves to the function that gives the weight back. Calling that twice does no harm. */
  acquire(weight: number, signal?: AbortSignal): Promise<() => void> {
    return new Promise((resolve, reject) => {
      if (signal?.aborted) return reject(signal.reason)
      let held = true
      const release = () => {
        if (held) this.#used -= weight
        held = false
        this.#admit()
      }
      const leave = () => {
        this.#waiting.delete(waiter)
        reject(signal?.reason)
        this.#admit()
      }
      const admit = () => {
        signal?.removeEventListener('abort', leave)
        resolve(release)
      }
      const waiter = { weight, admit }
      signal?.addEventListener('abort', leave, { once: true })
      this.#waiting.add(waiter)
      this.#admit()
    })
  }

  async run<T>(weight: number, task: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const release = await this.acquire(weight, signal)
    try {
      return await task()
    } finally {
      release()
    }
  }

  #admit(): void {
    for (const waiter of this.#waiting) {
      if (this.#used > 0 && this.#used + waiter.weight > this.limit) return
      this.#waiting.delete(waiter)
      this.#used += waiter.weight
      waiter.admit()
    }
  }
}

/** The results of `task` in the order of `items`, with up to `ahead` tasks running before their turn. */
export async function* prefetch<Item, T>(
  items: Iterable<Item> | AsyncIterable<Item>,
  ahead: number,
  task: (item: Item) => Promise<T>,
): AsyncGenerator<T> {
  const started: Promise<T>[] = []
  for await (const item of items) {
    const result = task(item)
    // The failure is raised when its turn comes.
    result.catch(() => {})
    started.push(result)
    if (started.length >= ahead) yield await (started.shift() as Promise<T>)
  }
  for (let result = started.shift(); result; result = started.shift()) yield await result
}

/** Runs `task` on the items in order, `atOnce` at a time. It ends, and throws the first failure, when all tasks have. */
export async function forEach<T>(items: Iterable<T>, atOnce: number, task: (item: T) => Promise<void>): Promise<void> {
  const waiting = Iterator.from(items)
  const failures: unknown[] = []
  const work = async () => {
    for (let next = waiting.next(); !next.done && failures.length === 0; next = waiting.next())
      await task(next.value).catch((error: unknown) => failures.push(error))
  }
  await Promise.all(Array.from({ length: atOnce }, work))
  if (failures.length > 0) throw failures[0]
}
