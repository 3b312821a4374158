import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError, kindOf, messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { sample } from '../../crypto/random.ts'
import { call, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { isKeyServer } from '../../network/transport.ts'
import { sleep, within } from '../../platform/clock.ts'
import { coalesce } from '../../platform/turns.ts'
import { gather, nameOf } from '../../protocol/quorum.ts'
import { accountMethods, type Cursor, maxChangesPage } from '../../protocol/recovery/protocol.ts'
import { openAccountRecord } from '../../protocol/recovery/records.ts'
import type { Accounts } from './accounts.ts'

/** Beyond this, a server takes records from their users alone, so that a lying key server cannot fill its disk. */
const maxRecords = 300_000
const maxSources = 1024
/** How long a request waits for other key servers. The copying goes on after that. */
const waitMs = 2000
const roundEveryMs = 30_000
const retryAloneMs = 3000
const askedEachRound = 3
const askedAtMost = 16

/** Copies accounts between key servers, so that each has all of them and none is needed for good. */
export class Gossip {
  readonly #accounts: Accounts
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #run: Uint8Array
  readonly #sources = new Map<PeerId, () => Promise<void>>()

  constructor(accounts: Accounts, place: PeerSurroundings, signal: AbortSignal) {
    this.#accounts = accounts
    this.#place = place
    this.#signal = signal
    this.#run = place.random(16)
  }

  route(): Route {
    return route(accountMethods.changes, ({ after }, { caller }) => {
      if (!isKeyServer(caller)) {
        throw new DeniedError('only key servers copy accounts')
      }
      const { records, change } = this.#accounts.changesAfter(
        after && equalBytes(after.run, this.#run) ? after.change : 0,
      )
      return { records, cursor: { run: this.#run, change } }
    })
  }

  #pull(server: PeerId): Promise<void> {
    let after: Cursor | undefined
    const copy = async () => {
      for (let copied = 0; copied < maxRecords; copied += maxChangesPage) {
        const signal = this.#signal
        const { records, cursor } = await call(this.#place, server, accountMethods.changes, { after }, { signal })
        signal.throwIfAborted()
        const opened = records.map(openAccountRecord)
        const hasRoom = opened.length === 0 || this.#accounts.size < maxRecords
        this.#accounts.merge(opened.filter(({ user }) => hasRoom || this.#accounts.record(user, 'admission')))
        after = cursor
        if (records.length < maxChangesPage) return
      }
    }
    const pull = this.#sources.get(server) ?? coalesce(copy)
    if (this.#sources.size >= maxSources) this.#sources.clear()
    this.#sources.set(server, pull)
    return pull().catch((error: unknown) => {
      if (!this.#signal.aborted && kindOf(error) !== 'unavailable') {
        const fields = { from: nameOf(this.#place.directory, server), reason: messageOf(error) }
        this.#place.journal.warn('cannot copy accounts', fields)
      }
      throw error
    })
  }

  /** Returns how many of the servers gave all that they had. */
  async #pullFrom(servers: readonly PeerId[]): Promise<number> {
    const others = servers.filter((server) => server !== this.#place.transport.self)
    return (await gather(others, (server) => this.#pull(server))).replies.length
  }

  async #some(count: number): Promise<PeerId[]> {
    const { directory, transport, random } = this.#place
    const ready = await directory.ready('keyserver', count + 1, this.#signal).catch(() => [])
    const others = ready.map(({ id }) => id).filter((id) => id !== transport.self)
    return sample(random, others, count)
  }

  /** Learns what these key servers know, or by default what any do. It never rejects, and its wait is short. */
  async catchUp(servers?: readonly PeerId[]): Promise<void> {
    const pull = async () => this.#pullFrom(servers ?? (await this.#some(askedAtMost)))
    await within(this.#place.clock, waitMs, undefined, pull).catch(() => {})
  }

  /** Until the server stops. One that has reached nobody tries again sooner, since it may have missed a bar. */
  async keepUp(): Promise<void> {
    for (let pauseMs = retryAloneMs; ; ) {
      await sleep(this.#place.clock, pauseMs, this.#signal).catch(() => {})
      if (this.#signal.aborted) return
      const reached = await this.#pullFrom(await this.#some(askedEachRound))
      pauseMs = reached > 0 ? roundEveryMs : Math.min(roundEveryMs, pauseMs + retryAloneMs)
    }
  }
}
