import { asCallError, authorization, call, offline, refresh, refusal } from '../gateway.ts'
import { Store } from '../store.ts'

/** A browser opens six connections to a host, and the rest of the page needs some. */
const uploadsAtOnce = 4
const redrawEveryMs = 100
const refreshEveryMs = 2000

/** Without `file`, an empty folder. */
export interface Item {
  vault: string
  path: string
  file?: File
}

/** The uploads since the tray was last cleared. */
export class Batch {
  total = 0
  done = 0
  totalBytes = 0
  doneBytes = 0
  failures: { item: Item; message: string }[] = []
  /** The bytes sent of each upload under way. */
  readonly running = new Map<Item, number>()
  readonly #waiting: Item[] = []
  readonly #cancelled = new AbortController()
  #searches = 0
  #redraw: number | undefined
  #refreshedMs = 0

  get isBusy(): boolean {
    return this.running.size > 0 || this.#searches > 0
  }

  /** Takes items as they are found, so that the first are sent while a large folder is still being read. */
  async add(items: AsyncIterable<Item | Unreadable> | Iterable<Item>): Promise<void> {
    this.#searches++
    this.#changed()
    for await (const item of items) {
      if (this.#cancelled.signal.aborted) break
      this.total++
      if ('unreadable' in item) this.failures.push({ item, message: 'The browser cannot read it.' })
      else {
        this.totalBytes += item.file?.size ?? 0
        this.#waiting.push(item)
        this.#advance()
      }
    }
    this.#searches--
    this.#changed()
  }

  get retriable(): Item[] {
    return this.failures.map(({ item }) => item).filter((item) => !('unreadable' in item))
  }

  retry(): void {
    const items = this.retriable
    this.failures = this.failures.filter(({ item }) => 'unreadable' in item)
    this.total -= items.length
    void this.add(items)
  }

  cancel(): void {
    this.#waiting.length = 0
    this.#cancelled.abort()
  }

  #changed(): void {
    this.#redraw ??= setTimeout(() => {
      this.#redraw = undefined
      if (batch.value === this) batch.set(this)
    }, redrawEveryMs)
  }

  #advance(): void {
    while (this.running.size < uploadsAtOnce) {
      const item = this.#waiting.shift()
      if (!item) break
      void this.#run(item)
    }
    this.#changed()
  }

  async #run(item: Item): Promise<void> {
    const { vault, path, file } = item
    this.running.set(item, 0)
    try {
      await (file ? this.#send(item, file) : makeFolder(vault, path))
      this.done++
      this.doneBytes += file?.size ?? 0
    } catch (error) {
      this.totalBytes -= file?.size ?? 0
      this.failures.push({ item, message: asCallError(error).message })
    }
    this.running.delete(item)
    this.#advance()
    if (this.running.size > 0 && Date.now() - this.#refreshedMs < refreshEveryMs) return
    this.#refreshedMs = Date.now()
    refresh()
  }

  /** `fetch` reports no progress of an upload. */
  #send(item: Item, file: File): Promise<void> {
    const { signal } = this.#cancelled
    const query = new URLSearchParams({ vault: item.vault, path: item.path, modifiedMs: String(file.lastModified) })
    const [request, sent] = [new XMLHttpRequest(), authorization()]
    const abort = () => request.abort()
    signal.addEventListener('abort', abort)
    request.upload.onprogress = ({ loaded }) => {
      if (this.running.has(item)) this.running.set(item, loaded)
      this.#changed()
    }
    request.open('PUT', `api/upload?${query}`)
    request.setRequestHeader('authorization', sent)
    request.send(file)
    return new Promise((resolve, reject) => {
      request.onloadend = () => {
        signal.removeEventListener('abort', abort)
        if (request.status === 200) resolve()
        else reject(request.status ? refusal(request.status, request.responseText, sent) : offline())
      }
    })
  }
}

export interface Unreadable extends Item {
  unreadable: true
}

function makeFolder(vault: string, path: string): Promise<unknown> {
  return call('makeFolder', { vault, path }).catch((error: unknown) => {
    if (asCallError(error).kind !== 'conflict') throw error
  })
}

export const batch = new Store<Batch | undefined>(undefined)

export function upload(items: Parameters<Batch['add']>[0]): void {
  const last = batch.value
  const current = last && (last.isBusy || last.failures.length > 0) ? last : new Batch()
  void current.add(items)
  batch.set(current)
}

addEventListener('beforeunload', (event) => batch.value?.isBusy && event.preventDefault())
