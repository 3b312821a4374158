import type { StrewError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { sample } from '../../../crypto/random.ts'
import type { Control } from '../connections/control.ts'
import type { Core, Dialer } from '../connections/dialer.ts'
import { nobodyAnswered } from '../policy/fetch-policy.ts'
import { dialFailure } from '../reasons.ts'
import { firstSuccess, ignore, SharedWork, waitAtMost } from '../waiting.ts'
import type { Dht } from './dht.ts'

const nextPeerMs = 300
const maxAsked = 32
const maxRetried = 16
/** How long peers that failed before, and second opinions, are waited for. */
const graceMs = 1000
const locateLimitMs = 3000
/** Up to this size nearly every peer is a neighbour of every other, and so a walk would find nobody new. */
const smallNetwork = 24
const walkEveryMs = 5000

/** Fills the address book: from the lists that peers keep, and where those fall short by walking the DHT. */
export class Finder {
  readonly #core: Core
  readonly #dialer: Dialer
  readonly #control: Control
  readonly #dht: () => Promise<Dht>
  readonly #asking = new SharedWork<'anyone', PeerId>()
  readonly #locating = new SharedWork<PeerId, void>()
  readonly #retrying = new SharedWork<PeerId, void>()
  readonly #walkedAtMs = new Map<PeerId | 'anywhere', number>()

  constructor(core: Core, dialer: Dialer, control: Control, dht: () => Promise<Dht>) {
    this.#core = core
    this.#dialer = dialer
    this.#control = control
    this.#dht = dht
    dialer.locate = (peer) => this.#locating.run(peer, () => this.#locate(peer))
  }

  get isLarge(): boolean {
    return this.#core.book.size > smallNetwork
  }

  /** Connected peers, then those that are believed to be well, then the rest. Within each, the order is kept. */
  #bestFirst(peers: PeerId[]): PeerId[] {
    const { book, sessions } = this.#core
    const rank = (peer: PeerId) => (book.trouble(peer) ? 2 : sessions.best(peer) ? 0 : 1)
    return [...new Set(peers)].sort((a, b) => rank(a) - rank(b))
  }

  #shuffled(peers: Iterable<PeerId>): PeerId[] {
    return sample(this.#core.own.random, [...peers], Infinity)
  }

  async #ask(peer: PeerId, only?: PeerId): Promise<PeerId> {
    await this.#control.askForPeers(await this.#dialer.connect(peer), only)
    return peer
  }

  async #askFirstOf(peers: PeerId[], only?: PeerId): Promise<PeerId> {
    const { own, book } = this.#core
    const failures = new Map<string, StrewError>()
    const attempts = peers.map(
      (peer) => () =>
        this.#ask(peer, only).catch((error: unknown) => {
          failures.set(book.get(peer)?.certificate.name ?? book.routesTo(peer)[0] ?? peer, dialFailure(error))
          throw error
        }),
    )
    return firstSuccess(own.clock, nextPeerMs, attempts).catch(() => Promise.reject(nobodyAnswered(failures)))
  }

  /** Gets one peer's list, and returns that peer. The error says why each peer that was tried gave none. */
  askAnyone(): Promise<PeerId> {
    const { book } = this.#core
    return this.#asking.run('anyone', () => {
      const known = this.#bestFirst(this.#shuffled(book.others())).slice(0, maxAsked)
      return this.#askFirstOf(this.#bestFirst([...known, ...this.#shuffled(book.bootstrap.keys())]))
    })
  }

  /** Tries failed peers again. One that is still being tried from last time is not waited for again. */
  retry(peers: PeerId[]): Promise<unknown>[] {
    const { book } = this.#core
    const failed = peers.filter(
      (peer) => book.trouble(peer) && !this.#dialer.isDialling(peer) && !this.#retrying.has(peer),
    )
    return this.#shuffled(failed)
      .slice(0, maxRetried)
      .map((peer) => this.#retrying.run(peer, () => this.#ask(peer, peer).then(() => book.mark(peer), ignore)))
  }

  /**
   * Looks until `enough` holds or there is nowhere left to look, and retries those of `failed` that still have failed.
   * It rejects if no peer answered at all.
   */
  async look(enough: () => boolean, failed: () => PeerId[]): Promise<void> {
    const { book, own } = this.#core
    const asked = await this.askAnyone()
    if (enough()) return
    // Every peer that joins meets a bootstrap peer, so those know the newcomers first.
    const second = this.#bestFirst(this.#shuffled(book.bootstrap.keys())).filter(
      (peer) => peer !== asked && !book.trouble(peer) && !this.#dialer.isDialling(peer),
    )
    const found = Promise.withResolvers<void>()
    const tasks = [...this.retry(failed()), this.#askFirstOf(second.slice(0, 4)).catch(ignore)]
    const all = Promise.all(tasks.map((task) => task.then(() => enough() && found.resolve())))
    await waitAtMost(own.clock, graceMs, Promise.race([all, found.promise]))
    if (!enough() && this.isLarge) await this.#walk('anywhere')
  }

  async #walk(target: PeerId | 'anywhere'): Promise<boolean> {
    const { clock, random } = this.#core.own
    for (const [old, atMs] of this.#walkedAtMs) if (clock.elapsed() - atMs > walkEveryMs) this.#walkedAtMs.delete(old)
    if (this.#walkedAtMs.has(target)) return false
    this.#walkedAtMs.set(target, clock.elapsed())
    await (await this.#dht()).walk(target === 'anywhere' ? random(32) : target)
    return true
  }

  /** A peer hands its announcement to its nearest neighbours, so they are the ones to ask. */
  async #locate(peer: PeerId): Promise<void> {
    const { book, own } = this.#core
    const before = book.get(peer)
    const moved = () => book.get(peer)?.addresses.join() !== before?.addresses.join()
    const askNeighbours = (count: number) => {
      const near = book.nearest(peer).filter((other) => other !== peer && !book.trouble(other))
      const asked = this.#bestFirst([...near.slice(0, count), ...book.bootstrap.keys()])
      return this.#askFirstOf(asked.filter((other) => other !== peer).slice(0, maxAsked), peer)
    }
    if (!before && book.others().length === 0) await this.askAnyone()
    if (moved()) return
    await waitAtMost(own.clock, locateLimitMs, askNeighbours(this.isLarge ? 4 : smallNetwork))
    if (moved() || (before && !this.isLarge)) return
    const search = async () => {
      if (!(await this.#walk(peer)) || moved()) return
      const near = book.nearest(peer).filter((other) => other !== peer && !book.trouble(other))
      await this.#askFirstOf(near.slice(0, 4), peer)
    }
    await (before ? waitAtMost(own.clock, locateLimitMs, search()) : search().catch(ignore))
  }
}
