import { DeniedError, InvalidError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { sample } from '../../../crypto/random.ts'
import type { Database } from '../../../platform/database.ts'
import type { Directory, KnownPeer, PeerReport } from '../../directory.ts'
import type { Role } from '../../transport.ts'
import type { Control } from '../connections/control.ts'
import type { Core, Dialer } from '../connections/dialer.ts'
import { ignore, orAbort, SharedWork, waitAtMost } from '../waiting.ts'
import { slowMs } from './address-book.ts'
import type { Dht } from './dht.ts'
import type { Finder } from './finder.ts'

const refreshEveryMs = 15_000
const lookLimitMs = 5000
const maxSurveyedAtOnce = 32
/** The record is served from here at once, so `provide` need not wait out a frozen neighbour. */
const publishWaitMs = 1000
/** Holders drop a record after 48 hours. */
const republishAfterMs = 6 * 3_600_000
const maxRepublishedAtOnce = 16

export interface DirectoryParts {
  dialer: Dialer
  control: Control
  finder: Finder
  store: Database
  dht(): Promise<Dht>
}

export class PeerDirectory implements Directory {
  readonly #core: Core
  readonly #parts: DirectoryParts
  readonly #looks = new SharedWork<string, void>()
  #refreshedAtMs = -Infinity
  #refreshWanted = false

  constructor(core: Core, parts: DirectoryParts) {
    this.#core = core
    this.#parts = parts
    core.sessions.opened.add(() => this.#refreshWanted && this.#refresh())
  }

  known(peer: PeerId): PeerReport | undefined {
    const { own, book } = this.#core
    if (peer === own.id && own.isPeer) own.announcement()
    return book.report(peer)
  }

  #reports(role?: Role): PeerReport[] {
    const reports = this.#core.book.ids().flatMap((peer) => this.known(peer) ?? [])
    return reports.filter(({ roles }) => !role || roles.includes(role))
  }

  async ready(role: Role, wanted: number, signal?: AbortSignal): Promise<KnownPeer[]> {
    signal?.throwIfAborted()
    const { book, own, stopped } = this.#core
    // A full disk does not stop a peer from serving its other roles.
    const ready = () => {
      const all = this.#reports(role).filter(
        ({ state }) => state === 'ready' || (state === 'full' && role !== 'storage'),
      )
      const sampled = all.filter(({ id }) => book.isSampled(id))
      return role === 'storage' && sampled.length >= wanted ? sampled : all
    }
    const atHand = ready()
    if (atHand.length >= wanted) {
      this.#refresh()
      return atHand
    }
    const look = async () => {
      try {
        await this.#parts.finder.look(
          () => ready().length >= wanted,
          () => this.#reports(role).map(({ id }) => id),
        )
        this.#refreshedAtMs = own.clock.elapsed()
      } catch (error) {
        stopped.throwIfAborted()
        // An empty list would hide why there is nobody to choose from.
        if (book.size === 0 || (book.shutOut && error instanceof DeniedError)) throw error
      }
    }
    const looking = this.#looks.run(`${role} ${wanted}`, look)
    // A host that knows no peer yet has nothing better to do than wait.
    if (book.size === 0 || (await orAbort(waitAtMost(own.clock, lookLimitMs, looking), signal)))
      await orAbort(looking, signal)
    return ready()
  }

  /** Keeps the list warm off the data path, over a connection that is open anyway. */
  #refresh(): void {
    const { own, book, sessions } = this.#core
    if (own.clock.elapsed() - this.#refreshedAtMs < refreshEveryMs) return
    const [session] = sample(own.random, sessions.withPeers(), 1)
    this.#refreshWanted = !session
    if (!session) return
    this.#refreshedAtMs = own.clock.elapsed()
    this.#parts.control.askForPeers(session).then(() => book.forgetDeparted(), ignore)
    this.#parts.finder.retry(book.others().filter((peer) => book.isDue(peer)))
  }

  async survey(signal?: AbortSignal): Promise<PeerReport[]> {
    const { book, stopped } = this.#core
    const checked = new Set<PeerId>()
    const checkNext = async () => {
      for (;;) {
        const peer = book.others().find((other) => !checked.has(other))
        if (!peer || signal?.aborted || stopped.aborted) return
        checked.add(peer)
        await this.#check(peer)
      }
    }
    const checkAll = () => Promise.all(Array.from({ length: maxSurveyedAtOnce }, checkNext))
    const look = this.#parts.finder.look(
      () => false,
      () => [],
    )
    // With peers to start on, a look that finds only frozen ones must not hold up their report.
    const looked = book.size === 0 ? look : waitAtMost(this.#core.own.clock, slowMs, look)
    await orAbort(Promise.all([looked.catch(ignore).then(checkAll), checkAll()]), signal)
    stopped.throwIfAborted()
    if (book.size === 0) await look
    return this.#reports().sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
  }

  /** An open connection proves only what was true when it was last challenged, so it is challenged now. */
  async #check(peer: PeerId): Promise<void> {
    const { own, book, sessions } = this.#core
    const { control, dialer } = this.#parts
    const check = async () => {
      const session = sessions.best(peer)
      if (session) await control.challenge(session)
      if (session?.failure?.kind !== 'denied') await dialer.reach(peer)
    }
    if (!(await waitAtMost(own.clock, slowMs, check()))) book.markSlow(peer)
  }

  async provide(topic: string, signal?: AbortSignal): Promise<void> {
    const { own } = this.#core
    if (!own.isPeer) throw new InvalidError('only a peer publishes provider records')
    if (this.#parts.store.run('INSERT OR IGNORE INTO topics VALUES (?, 0)', topic) === 0) return
    await orAbort(waitAtMost(own.clock, publishWaitMs, this.#publish(topic)), signal)
  }

  async #publish(topic: string): Promise<void> {
    const { store, dht } = this.#parts
    const sent = await (await dht()).provide(topic)
    const dueMs = sent > 0 ? Math.floor(this.#core.own.clock.now()) + republishAfterMs : 1
    const kept = store.run('UPDATE topics SET due_ms = ? WHERE topic = ?', dueMs, topic) > 0
    if (!kept) await (await dht()).withdraw(topic)
  }

  /** Publishes again a few of the records that are due, reached nobody, or were dated by a clock that was ahead. */
  async republish(): Promise<void> {
    const nowMs = this.#core.own.clock.now()
    const due = this.#parts.store.all<{ topic: string }>(
      'SELECT topic FROM topics WHERE due_ms <= ? OR due_ms > ? ORDER BY due_ms LIMIT ?',
      nowMs,
      nowMs + republishAfterMs,
      maxRepublishedAtOnce,
    )
    for (const { topic } of due) await this.#publish(topic)
  }

  async withdraw(topic: string): Promise<void> {
    if (this.#parts.store.run('DELETE FROM topics WHERE topic = ?', topic) === 0) return
    await (await this.#parts.dht()).withdraw(topic)
  }

  async providers(topic: string, signal?: AbortSignal): Promise<PeerId[]> {
    const { own, sessions } = this.#core
    const { finder, dht } = this.#parts
    const alone = sessions.withPeers().length === 0
    const [started] = await orAbort(Promise.all([dht(), alone && !own.isPeer && finder.askAnyone()]), signal)
    const { found, answers } = await started.providers(topic, signal)
    if (answers > 0 || own.isPeer) return found
    // "None" must not stand for "nobody could be asked".
    await orAbort(finder.askAnyone(), signal)
    const again = await started.providers(topic, signal)
    if (again.answers === 0) throw new UnavailableError('no peer answered a lookup in the DHT')
    return again.found
  }
}
