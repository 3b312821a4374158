import { equalBytes } from '../../crypto/bytes.ts'
import {
  DamagedError,
  DeniedError,
  kindOf,
  messageOf,
  NotFoundError,
  present,
  UnavailableError,
} from '../../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../../crypto/ids.ts'
import { call, callTimeoutMs, type Line, type ReplyOf } from '../../network/rpc.ts'
import { maxEntryBytes, safetyDelayMs } from '../limits.ts'
import { type Failure, gather, nameOf, shortfall } from '../quorum.ts'
import { isConfirmation } from './ballots.ts'
import { ForkError, ForkProver } from './forks.ts'
import type { Ledger } from './ledger.ts'
import { logMethods, maxPageBytes, maxPageEntries, vaultTopic } from './protocol.ts'
import { openRuling } from './ruling.ts'
import { majorityOf, type Placement, type VaultState } from './state.ts'
import { provenSeq } from './witnesses.ts'

/** What a majority of the key servers said once the ledger had all that they had. */
export interface Reading {
  state: VaultState
  /** Whether the next slot may be decided although no server knows it. */
  unsettled: boolean
  /** Servers that lack the last entry. */
  lagging: PeerId[]
}

export interface PullOptions {
  signal?: AbortSignal | undefined
  promised?: boolean
  /** Takes no entry after this one. */
  lastSeq?: number
  setAside?: boolean
}

export type Head = ReplyOf<typeof logMethods.head>

/** Keeps one vault's log in a ledger up to date with its key servers. */
export class Follower {
  readonly vault: VaultId
  readonly ledger: Ledger
  readonly forks: ForkProver
  readonly #line: Line
  /** The proof of a fork can come after a majority has answered. Then the next read reports it. */
  #fork: ForkError | undefined

  constructor(line: Line, ledger: Ledger, vault: VaultId) {
    this.#line = line
    this.ledger = ledger
    this.vault = vault
    this.forks = new ForkProver(line, ledger, vault)
  }

  /** The vault as the ledger has it now. */
  get state(): VaultState {
    const state = this.ledger.state(this.vault)
    if (!state && this.ledger.isRotten(this.vault)) throw this.ledger.foundRot(this.vault)
    return present(state, "the vault's state")
  }

  /** Undefined for a segment that is gone, or that the ledger has not heard of. */
  placement(id: SegmentId): Placement | undefined {
    return this.ledger.placement(this.vault, id)
  }

  placements(): Generator<Placement> {
    return this.ledger.placements(this.vault)
  }

  /** Fetches the first entry, if the ledger lacks it, from one of the `hints` or a server that the DHT names. */
  async begin(hints: readonly PeerId[], signal?: AbortSignal): Promise<void> {
    if (this.ledger.state(this.vault)) return
    const fetchFirst = async (server: PeerId) => {
      const { entries } = await call(
        this.#line,
        server,
        logMethods.read,
        { vault: this.vault, from: 0, limit: 1 },
        { signal },
      )
      this.ledger.append(this.vault, entries)
      if (entries.length === 0) throw new NotFoundError('it does not keep this vault')
    }
    const failures: Failure[] = []
    for (const servers of [async () => hints, () => this.#line.directory.providers(vaultTopic(this.vault), signal)]) {
      const asked = await gather(await servers(), fetchFirst, (replies) => replies.length > 0)
      if (asked.replies.length > 0) return
      failures.push(...asked.failures.filter(({ peer }) => !failures.some((failure) => failure.peer === peer)))
    }
    throw shortfall(this.#line.directory, {
      wanted: 'key servers needed had the vault',
      needed: 1,
      reached: 0,
      failures,
    })
  }

  /**
   * Appends all that one server has beyond the ledger's head, and returns whether there was any. With `promised` the
   * server has just said that it has more, so it is given the time that the largest entry needs.
   */
  async pull(
    server: PeerId,
    { signal, promised = false, lastSeq = Number.POSITIVE_INFINITY, setAside }: PullOptions = {},
  ): Promise<boolean> {
    for (let gained = false; ; gained = true) {
      const from = (this.ledger.state(this.vault)?.head.seq ?? -1) + 1
      if (from > lastSeq) return gained
      const request = { vault: this.vault, from, limit: Math.min(maxPageEntries, lastSeq + 1 - from), setAside }
      const options = { signal, expectBytes: promised ? maxEntryBytes : gained ? maxPageBytes : maxPageBytes / 8 }
      const { entries } = await call(this.#line, server, logMethods.read, request, options)
      this.ledger.append(this.vault, entries.slice(0, request.limit))
      if ((this.ledger.state(this.vault)?.head.seq ?? -1) < from) return gained
    }
  }

  /** Brings the ledger up to every entry that a majority knows to be decided. `hints` are more servers to try. */
  async read(hints: readonly PeerId[] = [], signal?: AbortSignal): Promise<Reading> {
    const readSound = async () => {
      if (this.ledger.isRotten(this.vault)) await this.readAfresh(hints, () => this.ledger.isRotten(this.vault), signal)
      return this.#read(hints, signal)
    }
    return readSound().catch((error: unknown) => {
      if (!this.ledger.isRotten(this.vault) || error instanceof ForkError) throw error
      return readSound()
    })
  }

  async #read(hints: readonly PeerId[], signal?: AbortSignal): Promise<Reading> {
    await this.begin(hints, signal)
    for (const heard = { laterSeq: 0 }; ; ) {
      const state = this.state
      try {
        const reading = await this.#askMajority(state, heard, signal)
        if (reading) return reading
      } catch (error) {
        // The log may have moved to other key servers, and those that could have said so may be gone.
        signal?.throwIfAborted()
        const isFinal = error instanceof ForkError || this.ledger.isRotten(this.vault)
        if (isFinal || !(await this.#pullFromOthers(state, hints, kindOf(error), signal))) throw error
      }
    }
  }

  /**
   * Verifies the whole log again, and puts it in the place of all that the ledger has, unless `isNeeded` no longer holds.
   * Returns false if the ledger's last entry was not in it, which only a checkpoint's forger can explain.
   */
  async readAfresh(hints: readonly PeerId[], isNeeded: () => boolean, signal?: AbortSignal): Promise<boolean> {
    const { ledger, vault } = this
    if (!isNeeded()) return true
    using scratch = ledger.scratch()
    const fresh = new Follower(this.#line, scratch, vault)
    for (;;) {
      const before = ledger.state(vault)
      const servers = [...new Set([...hints, ...(before?.committee.servers ?? [])])]
      const { state } = await fresh.read(servers, signal).catch((error: unknown) => {
        // No read succeeds before a mend, and a mend needs a state to start from.
        const isStranded = error instanceof ForkError && ledger.isRotten(vault) && !ledger.state(vault)
        if (isStranded && ledger.takesForkedLog && scratch.state(vault)) ledger.replace(vault, scratch, true)
        throw error
      })
      if (!isNeeded()) return true
      const head = ledger.state(vault)?.head
      if (head && head.seq !== before?.head.seq && head.seq > state.head.seq) continue
      const isOverruled = (scratch.ruling(vault)?.serial ?? -1) > this.#serial
      const agrees = !head || scratch.has(vault, head) || isOverruled
      if (!agrees && !this.restsOnCheckpoint)
        throw new ForkError(vault, `has forked: the key servers have another history up to entry ${head.seq}`, 0)
      ledger.replace(vault, scratch, isOverruled)
      return agrees
    }
  }

  get restsOnCheckpoint(): boolean {
    const sql = 'SELECT 1 FROM entries WHERE vault = ? AND seq = 1'
    return (this.ledger.state(this.vault)?.head.seq ?? 0) > 1 && !this.ledger.database.get(sql, this.vault)
  }

  get #serial(): number {
    return this.ledger.ruling(this.vault)?.serial ?? -1
  }

  /**
   * Compares the ledger with one server's log, and takes what that has more. If the server is on another branch, and
   * the owner has ruled for that one, the ledger goes over to it.
   */
  async consult(
    server: PeerId,
    { signal, withSlot }: { signal?: AbortSignal | undefined; withSlot?: boolean } = {},
  ): Promise<Head> {
    const { ledger, vault, state } = this
    const request = { vault, seq: state.head.seq, serial: ledger.ruling(vault)?.serial, withSlot }
    const head = await call(this.#line, server, logMethods.head, request, { signal }).catch(async (error: unknown) => {
      if (kindOf(error) === 'denied') await this.forks.compareWith(server, signal)
      throw error
    })
    const shown = head.ruling && openRuling(head.ruling, state)
    const ruling = shown && shown.serial > this.#serial ? shown : undefined
    // A branch that is shorter than ours must not pass for a server that lags.
    const shared = Math.min(request.seq, head.seq)
    const own = ledger.hashAt(vault, shared)
    const differs = own !== undefined && !(head.hash && equalBytes(head.hash, own))
    const hasRuled = () => ruling !== undefined && ledger.has(vault, ruling)
    if (ruling && !hasRuled() && (differs || own === undefined || !this.restsOnCheckpoint || ruling.seq > shared)) {
      if (!differs) await this.pull(server, { signal }).catch(() => {})
      if (!hasRuled()) await this.takeBranch(ruling, [server], { signal })
    }
    if (ruling) ledger.keepRuling(ruling)
    if (!ledger.has(vault, state.head)) return head
    if (differs) await this.forks.expose(server, shared)
    if (head.seq <= request.seq) return head
    // A quicker server may have filled these slots already, and from another branch.
    for (const decided of head.entries) this.forks.checkEntry(decided)
    ledger.append(vault, head.entries)
    if (this.state.head.seq < head.seq) await this.pull(server, { signal, promised: true })
    if (this.state.head.seq < head.seq) throw new DamagedError('it claims entries that it does not give')
    return head
  }

  /** Gives up the ledger's own branch for the one that has `entry`, from the first of `servers` that can give it. */
  async takeBranch(
    entry: { seq: number; hash: Uint8Array },
    servers: readonly PeerId[],
    options: PullOptions,
  ): Promise<void> {
    const { ledger, vault } = this
    const isDone = () =>
      ledger.has(vault, entry) && this.state.head.seq <= (options.lastSeq ?? Number.POSITIVE_INFINITY)
    await ledger.turns.take(vault, async () => {
      let failure: unknown = new DamagedError('it does not give the branch that the owner has ruled for')
      for (const server of servers) {
        if (isDone()) return
        using scratch = ledger.scratch()
        await new Follower(this.#line, scratch, vault).pull(server, options).catch((error: unknown) => {
          failure = error
        })
        if (scratch.has(vault, entry) && !isDone()) ledger.replace(vault, scratch, true)
      }
      if (!isDone()) throw failure
    })
  }

  /** Undefined if the question must be put again. `heard.laterSeq` is an entry that is known to have been decided. */
  async #askMajority(
    state: VaultState,
    heard: { laterSeq: number },
    signal?: AbortSignal,
  ): Promise<Reading | undefined> {
    const { ledger, vault } = this
    const { servers } = state.committee
    const { seq } = state.head
    const needed = majorityOf(servers)
    const noteFork = (error: unknown) => {
      if (error instanceof ForkError && ledger.has(vault, state.head)) this.#fork = error
      throw error
    }
    type Replies = readonly { peer: PeerId; value: Head }[]
    const lacksLater = () => heard.laterSeq > this.state.head.seq
    const isEnough = (replies: Replies) => replies.filter(({ value }) => !value.unsure).length >= needed
    const ask = (server: PeerId) => this.consult(server, { signal }).catch(noteFork)
    const { replies, failures } = await gather(servers, ask, (some) => isEnough(some) && !lacksLater())
    signal?.throwIfAborted()
    const [fork, ruling] = [this.#fork, ledger.ruling(vault)]
    this.#fork = undefined
    if (!ledger.has(vault, state.head)) return void Object.assign(heard, { laterSeq: 0 })
    if (fork && fork.sharedSeq >= (ruling?.seq ?? 0)) throw fork

    const now = this.state
    const sameServers = now.committee.servers.join() === servers.join()
    if (!sameServers || (replies.length < needed && now.head.seq > seq)) return undefined
    if (replies.length < needed) {
      const wanted = 'key servers needed answered'
      throw shortfall(this.#line.directory, { wanted, needed, reached: replies.length, failures })
    }
    const namesOf = (some: readonly { peer: PeerId }[]) =>
      some
        .map(({ peer }) => nameOf(this.#line.directory, peer))
        .sort()
        .join(', ')
    const rolledBack = (why: string) => {
      const absent = failures.length > 0 ? `. It mends itself if ${namesOf(failures)} can be brought back` : ''
      const sharedSeq = Math.min(now.head.seq, Math.max(...replies.map(({ value }) => value.seq)))
      return new ForkError(vault, `was rolled back: ${why}${absent}`, sharedSeq)
    }
    // Every majority has a server that accepted our last entry. Only a new committee may never have heard of it.
    const remembers = ({ value }: { value: Head }) => value.seq >= seq || (value.seq === seq - 1 && value.accepted)
    const votes = replies.some(remembers) ? [] : (ledger.entryAt(vault, seq)?.decision?.votes ?? [])
    const forgetful = replies.filter(({ peer }) => votes.some(({ server }) => server === peer))
    if (forgetful.length > 0) throw rolledBack(`${namesOf(forgetful)} signed entry ${seq}, and no longer have it`)
    if (
      heard.laterSeq === now.head.seq + 1 &&
      replies.some(({ value }) => value.seq === now.head.seq && value.accepted)
    )
      throw new UnavailableError(
        `entry ${heard.laterSeq} was decided, and the key servers that answered have yet to learn it`,
      )
    if (lacksLater()) throw rolledBack(`entry ${heard.laterSeq} was decided, and ${namesOf(replies)} lack it`)
    if (!isEnough(replies))
      throw rolledBack(`${namesOf(replies.filter(({ value }) => value.unsure))} came back from a backup`)
    // The others may have answered before that entry was decided, so it counts against them from the next question on.
    const laterSeq = Math.max(...replies.map(({ value }) => (value.later && provenSeq(value.later, now, ruling)) ?? 0))
    if (laterSeq > heard.laterSeq) return void Object.assign(heard, { laterSeq })

    const atHead = replies.filter(({ value }) => value.seq === now.head.seq)
    const accepting = atHead.filter(({ value }) => value.accepted).length
    return {
      state: now,
      unsettled: accepting > 0 && accepting + servers.length - replies.length >= needed,
      lagging: replies.filter(({ value }) => value.seq < now.head.seq).map(({ peer }) => peer),
    }
  }

  async #pullFromOthers(state: VaultState, hints: readonly PeerId[], kind: string, signal?: AbortSignal) {
    const pullFrom = async (servers: readonly PeerId[]) => {
      const others = servers.filter((server) => !state.committee.servers.includes(server))
      const moved = () => this.state.head.seq > state.head.seq
      const { failures } = await gather(others, (server) => this.pull(server, { signal }), moved)
      const denials = failures.filter(({ error }) => kindOf(error) === 'denied')
      if (!moved() && denials.length >= majorityOf(state.committee.servers))
        throw new DeniedError(messageOf(denials[0]?.error))
      return moved()
    }
    if (await pullFrom(hints)) return true
    if (kind === 'denied') return false
    return pullFrom(await this.#line.directory.providers(vaultTopic(this.vault), signal).catch(() => []))
  }

  /**
   * Whether all but one of the key servers have signed that the log reaches `state`, so that data may be freed. Of
   * three it takes all: one liar could otherwise sign for each branch of a fork, with another honest server on each.
   */
  async isConfirmed({ head, committee: { servers } }: VaultState, signal?: AbortSignal): Promise<boolean> {
    // Devices that were away during a mend may still bring writes whose data lies on the branch that was set aside.
    const ruledMs = this.ledger.ruling(this.vault)?.madeMs
    if (ruledMs !== undefined && this.#line.clock.now() < ruledMs + safetyDelayMs) return false
    const slot = { vault: this.vault, seq: head.seq }
    const needed = servers.length > 3 ? servers.length - 1 : servers.length
    const confirm = async (server: PeerId) => {
      const { signature } = await call(this.#line, server, logMethods.confirm, slot, {
        signal,
        timeoutMs: callTimeoutMs,
      })
      if (!isConfirmation(signature, server, slot, head.hash)) throw new DamagedError('it confirmed another entry')
    }
    return (await gather(servers, confirm, (some) => some.length >= needed)).replies.length >= needed
  }
}
