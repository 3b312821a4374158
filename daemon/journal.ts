import type { Fields, Journal } from '../network/surroundings.ts'
import type { Clock } from '../platform/clock.ts'
import { Problems } from './problems.ts'

interface Metric {
  type: 'counter' | 'gauge'
  value: number
}

const maxFieldLength = 1000

/** Writes one JSON object a line, and keeps the metrics that Prometheus collects. */
export class DaemonJournal implements Journal {
  readonly problems: Problems
  readonly #clock: Clock
  readonly #write: (line: string) => void
  readonly #metrics = new Map<string, Metric>()
  /** The problems that need a human just now. */
  readonly #open = new Set<string>()

  constructor(clock: Clock, write: (line: string) => void) {
    this.problems = new Problems(clock)
    this.#clock = clock
    this.#write = write
  }

  #log(level: string, event: string, fields: Fields = {}): void {
    const head = { time: new Date(this.#clock.now()).toISOString(), level, event }
    // A reason may quote another machine, which must not be able to fill the disk through the log.
    const clip = (_: string, value: unknown) => (typeof value === 'string' ? value.slice(0, maxFieldLength) : value)
    // The head comes first in the line, and no field replaces it.
    this.#write(JSON.stringify({ ...head, ...fields, ...head }, clip))
  }

  info(event: string, fields?: Fields): void {
    this.#log('info', event, fields)
  }

  warn(event: string, fields?: Fields): void {
    this.count('warnings_total')
    this.#log('warn', event, fields)
  }

  problem(key: string, text: string | undefined, afterMs = 0): void {
    if (text === undefined) {
      this.problems.clear(key)
      if (this.#open.delete(key)) this.info('a problem is over', { problem: key })
    } else if (this.problems.raise(key, text, afterMs) && !this.#open.has(key)) {
      this.#open.add(key)
      this.warn('a human is needed', { problem: key, text })
    }
    this.gauge('open_problems', this.#open.size)
  }

  count(name: string, by = 1): void {
    this.#metrics.set(name, { type: 'counter', value: (this.#metrics.get(name)?.value ?? 0) + by })
  }

  gauge(name: string, value: number): void {
    this.#metrics.set(name, { type: 'gauge', value })
  }

  /** Prometheus's text exposition format, version 0.0.4. */
  exposition(): string {
    return [...this.#metrics]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, { type, value }]) => `# TYPE strew_${name} ${type}\nstrew_${name} ${value}\n`)
      .join('')
  }
}
