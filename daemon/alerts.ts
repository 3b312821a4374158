import { readFile, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { utf8 } from '../crypto/bytes.ts'
import { messageOf, systemCodeOf } from '../crypto/errors.ts'
import { type Clock, sleep, within } from '../platform/clock.ts'
import { replaceFile, systemDisk } from '../platform/disk.ts'
import { isDiskFull } from '../platform/reserve.ts'
import { coalesce } from '../platform/turns.ts'
import { type Hook, hookWithinMs } from './hooks.ts'
import type { DaemonJournal } from './journal.ts'
import type { News } from './problems.ts'

const alertsFile = 'alerts.json'
/** The file is never smaller, so that on a full disk it can be written over in place. */
const leastFileBytes = 16 * 1024
const lookEveryMs = 1000
const firstRetryMs = 5000
const maxRetryMs = 3_600_000
/** With those waits, about 20 hours. */
const maxTries = 30
const afterStopMs = 3000

export interface AlertOptions {
  journal: DaemonJournal
  clock: Clock
  /** Where it keeps what it has told. */
  folder: string
  source: string
  hooks: readonly Hook[]
  /** The process was told to stop, so a hook gets only a moment more. */
  stopped: AbortSignal
}

/** Passes a journal's problems on to the hooks, until it is disposed of. Then it makes one last try. */
export class Alerts implements AsyncDisposable {
  readonly #options: AlertOptions
  readonly #ending = new AbortController()
  readonly #cutOff = new AbortController()
  #loops: Promise<void>[] = []
  #savedRevision = -1
  #cannotSave = false

  private constructor(options: AlertOptions) {
    this.#options = options
  }

  /** Call it before any problem is raised. */
  static async start(options: AlertOptions): Promise<Alerts> {
    const { journal, folder, hooks } = options
    const saved = await readFile(join(folder, alertsFile), 'utf8').catch((error: unknown) =>
      systemCodeOf(error) === 'ENOENT' ? undefined : '',
    )
    if (saved !== undefined && !journal.problems.restore(saved)) {
      journal.warn('the record of alerts is damaged, so open problems are told again', { file: alertsFile })
    }
    journal.count('alerts_sent_total', 0)
    journal.count('alert_failures_total', 0)
    const alerts = new Alerts(options)
    alerts.#loops = [alerts.#keepRecord(), ...hooks.map((hook) => alerts.#serve(hook))]
    return alerts
  }

  #pause(delayMs: number): Promise<void> {
    return sleep(this.#options.clock, delayMs, this.#ending.signal).catch(() => {})
  }

  async #keepRecord(): Promise<void> {
    while (!this.#ending.signal.aborted) {
      this.#options.journal.problems.age()
      await this.#save()
      await this.#pause(lookEveryMs)
    }
  }

  /** Never rejects: an alert matters more than the record of it. */
  readonly #save = coalesce(async () => {
    const { journal, folder } = this.#options
    const { revision } = journal.problems
    if (revision === this.#savedRevision) return
    const bytes = utf8(journal.problems.save())
    const padded = (length: number) => Buffer.alloc(Math.max(length, bytes.length), ' ').fill(bytes, 0, bytes.length)
    try {
      await replaceFile(systemDisk(folder), alertsFile, padded(leastFileBytes)).catch(async (error: unknown) => {
        if (!isDiskFull(error)) throw error
        const path = join(folder, alertsFile)
        await writeFile(path, padded((await stat(path)).size), { flag: 'r+', flush: true })
      })
      this.#savedRevision = revision
      this.#cannotSave = false
    } catch (error) {
      if (!this.#cannotSave)
        journal.warn('cannot record alerts, so a restart repeats them', { reason: messageOf(error) })
      this.#cannotSave = true
    }
  })

  async #serve(hook: Hook): Promise<void> {
    const { journal } = this.#options
    for (let failures = 0; ; ) {
      const isLast = this.#ending.signal.aborted
      const news = journal.problems.newsFor(hook.name)
      const isSent = news !== undefined && (await this.#send(hook, news))
      if (!isSent && isLast) return
      failures = news && !isSent ? failures + 1 : 0
      if (news && (isSent || failures === maxTries)) {
        if (!isSent) journal.warn('gave up on an alert', { hook: hook.name, problem: news.key })
        failures = 0
        journal.problems.markTold(hook.name, news)
        await this.#save()
      } else await this.#pause(news ? Math.min(maxRetryMs, firstRetryMs * 2 ** (failures - 1)) : lookEveryMs)
    }
  }

  async #send(hook: Hook, news: News): Promise<boolean> {
    const { journal, clock, source } = this.#options
    const about = { hook: hook.name, problem: news.key, state: news.state }
    try {
      await within(clock, hookWithinMs, this.#cutOff.signal, (signal) => hook.send({ ...news, source }, signal))
      journal.count('alerts_sent_total')
      journal.info('sent an alert', about)
      return true
    } catch (error) {
      journal.count('alert_failures_total')
      journal.warn('an alert was not delivered', { ...about, reason: messageOf(error) })
      return false
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { clock, stopped } = this.#options
    const cutOff = () => this.#cutOff.abort(new Error('the process is stopping'))
    const cancel = clock.after(stopped.aborted ? afterStopMs : hookWithinMs, cutOff)
    stopped.addEventListener('abort', cutOff)
    this.#ending.abort()
    await Promise.all(this.#loops)
    cancel()
    stopped.removeEventListener('abort', cutOff)
    await this.#save()
  }
}
