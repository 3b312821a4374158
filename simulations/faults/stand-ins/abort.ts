// Stands in for the two globals, and tells listeners in the same order. Node's `AbortSignal.any` links signals by weak
// references, which cost every call dearly, and it keeps a signal that has a listener, and so its whole seed, for good.

type Listener = (event: { type: 'abort'; target: AbortSignal }) => void

export class AbortSignal {
  aborted = false
  reason: unknown
  #listeners: Set<Listener> | undefined
  /** For a signal that `any` made: the controllers' own signals behind it. */
  #sources: AbortSignal[] | undefined
  #dependants: AbortSignal[] | undefined

  static any(signals: readonly AbortSignal[]): AbortSignal {
    const joined = new AbortSignal()
    const over = signals.find(({ aborted }) => aborted)
    if (over) AbortSignal.raise(joined, over.reason)
    else {
      joined.#sources = []
      for (const signal of signals) joined.#sources.push(...(signal.#sources ?? [signal]))
      for (const source of joined.#sources) {
        source.#dependants ??= []
        source.#dependants.push(joined)
      }
    }
    return joined
  }

  /** Marks the signal and all that depend on it, before any listener runs. */
  static raise(signal: AbortSignal, reason: unknown): void {
    const raised: AbortSignal[] = []
    for (const each of [signal, ...(signal.#dependants ?? [])]) {
      if (each.aborted) continue
      each.aborted = true
      each.reason = reason
      raised.push(each)
    }
    for (const target of raised) {
      const listeners = target.#listeners
      for (const listener of [...(listeners ?? [])]) {
        try {
          if (listeners?.has(listener)) listener({ type: 'abort', target })
        } catch (error) {
          // It fails the seed, and is hidden from the caller of `abort`, as in Node.
          void Promise.reject(error)
        }
      }
    }
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.reason
  }

  addEventListener(_: 'abort', listener: Listener): void {
    this.#listeners ??= new Set()
    this.#listeners.add(listener)
  }

  removeEventListener(_: 'abort', listener: Listener): void {
    this.#listeners?.delete(listener)
  }
}

export class AbortController {
  readonly signal = new AbortSignal()

  abort(reason?: unknown): void {
    if (this.signal.aborted) return
    const cause = reason === undefined ? new DOMException('This operation was aborted', 'AbortError') : reason
    AbortSignal.raise(this.signal, cause)
  }
}
