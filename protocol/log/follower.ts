import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, DeniedError, kindOf, messageOf, NotFoundError, present } from '../../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../../crypto/ids.ts'
import { call, callTimeoutMs, type Line, type ReplyOf } from '../../network/rpc.ts'
import { maxEntryBytes } from '../limits.ts'
import { type Failure, gather, nameOf, shortfall } from '../quorum.ts'
import { type Decided, isConfirmation, isDecision } from './ballots.ts'
import { entryHash, entryRecord } from './entry.ts'
import type { Ledger } from './ledger.ts'
import { logMethods, maxPageBytes, maxPageEntries, vaultTopic } from './protocol.ts'
import { majorityOf, type Placement, type VaultState } from './state.ts'

/** The key servers hold a log that contradicts the one that this host has verified. */
export class ForkError extends DamagedError {
  override name = 'ForkError'
}

/** What a majority of the key servers said once the ledger had all that they had. */
export interface Reading {
  state: VaultState
  /** Whether the next slot may be decided although no server knows it. */
  unsettled: boolean
  /** Servers that lack the last entry. */
  lagging: PeerId[]
}

type Head = ReplyOf<typeof logMethods.head>
type Rival = ReplyOf<typeof logMethods.compare>

/** Keeps one vault's log in a ledger up to date with its key servers. */
export class Follower {
  readonly vault: VaultId
  readonly ledger: Ledger
  readonly #line: Line
  /** The proof of a fork can come after a majority has answered. Then the next read reports it. */
  #fork: ForkError | undefined

  constructor(line: Line, ledger: Ledger, vault: VaultId) {
    this.#line = line
    this.ledger = ledger
    this.vault = vault
  }

  /** The vault as the ledger has it now. */
  get state(): VaultState {
    return present(this.ledger.state(this.vault), "the vault's state")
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
  async pull(server: PeerId, signal?: AbortSignal, promised = false): Promise<boolean> {
    for (let gained = false; ; gained = true) {
      const from = this.state.head.seq + 1
      const request = { vault: this.vault, from, limit: maxPageEntries }
      const options = { signal, expectBytes: promised ? maxEntryBytes : gained ? maxPageBytes : maxPageBytes / 8 }
      this.ledger.append(this.vault, (await call(this.#line, server, logMethods.read, request, options)).entries)
      if (this.state.head.seq < from) return gained
    }
  }

  /** Brings the ledger up to every entry that a majority knows to be decided. `hints` are more servers to try. */
  async read(hints: readonly PeerId[] = [], signal?: AbortSignal): Promise<Reading> {
    await this.begin(hints, signal)
    for (;;) {
      const state = this.state
      try {
        const reading = await this.#askMajority(state, signal)
        if (reading) return reading
      } catch (error) {
        // The log may have moved to other key servers, and those that could have said so may be gone.
        signal?.throwIfAborted()
        if (error instanceof ForkError || !(await this.#pullFromOthers(state, hints, kindOf(error), signal)))
          throw error
      }
    }
  }

  /** Undefined if the ledger moved, so that the question must be put again. */
  async #askMajority(state: VaultState, signal?: AbortSignal): Promise<Reading | undefined> {
    const { servers } = state.committee
    const { seq } = state.head
    const needed = majorityOf(servers)
    const ask = async (server: PeerId): Promise<Head> => {
      const head = await call(this.#line, server, logMethods.head, { vault: this.vault, seq }, { signal }).catch(
        async (error: unknown) => {
          if (kindOf(error) === 'denied') await this.#compareWith(server, signal)
          throw error
        },
      )
      // A branch that is shorter than ours must not pass for a server that lags.
      const shared = Math.min(seq, head.seq)
      const hash = shared === seq ? state.head.hash : head.hash && this.ledger.hashAt(this.vault, shared)
      if (hash && !(head.hash && equalBytes(head.hash, hash)))
        await this.exposeFork(server, { committee: state.committee, head: { ...state.head, seq: shared, hash } })
      if (head.seq <= seq) return head
      // A quicker server may have filled these slots already, and from another branch.
      for (const decided of head.entries) this.#checkEntry(decided, servers)
      this.ledger.append(this.vault, head.entries)
      if (this.state.head.seq < head.seq) await this.pull(server, signal, true)
      if (this.state.head.seq < head.seq) throw new DamagedError('it claims entries that it does not give')
      return head
    }
    const noteFork = (error: unknown) => {
      if (error instanceof ForkError) this.#fork = error
      throw error
    }
    const isEnough = (some: readonly unknown[]) => some.length >= needed
    const { replies, failures } = await gather(servers, (server) => ask(server).catch(noteFork), isEnough)
    signal?.throwIfAborted()
    const fork = this.#fork
    this.#fork = undefined
    if (fork) throw fork

    const now = this.state
    const sameServers = now.committee.servers.join() === servers.join()
    if (!sameServers || (replies.length < needed && now.head.seq > seq)) return undefined
    if (replies.length < needed) {
      const wanted = 'key servers needed answered'
      throw shortfall(this.#line.directory, { wanted, needed, reached: replies.length, failures })
    }
    // Every majority has a server that accepted our last entry. Only a new committee may never have heard of it.
    const remembers = ({ value }: { value: Head }) => value.seq >= seq || (value.seq === seq - 1 && value.accepted)
    const votes = replies.some(remembers) ? [] : (this.ledger.entryAt(this.vault, seq)?.decision?.votes ?? [])
    const forgetful = replies.filter(({ peer }) => votes.some(({ server }) => server === peer))
    if (forgetful.length > 0) {
      const names = forgetful.map(({ peer }) => nameOf(this.#line.directory, peer)).join(', ')
      throw new ForkError(`the vault's log was rolled back: ${names} signed entry ${seq}, and no longer have it`)
    }
    const atHead = replies.filter(({ value }) => value.seq === now.head.seq)
    const accepting = atHead.filter(({ value }) => value.accepted).length
    return {
      state: now,
      unsettled: accepting > 0 && accepting + servers.length - replies.length >= needed,
      lagging: replies.filter(({ value }) => value.seq < now.head.seq).map(({ peer }) => peer),
    }
  }

  /** A server's word alone is no fork. A second decision for the slot of `head` is. */
  async exposeFork(server: PeerId, { head, committee }: Pick<VaultState, 'head' | 'committee'>): Promise<never> {
    const request = { vault: this.vault, from: head.seq, limit: 1 }
    const [other] = (await call(this.#line, server, logMethods.read, request)).entries
    if (other?.decision) {
      const rival = { seq: head.seq, hash: entryHash(other.entry), decision: other.decision }
      this.#checkRival(rival, head.hash, committee.servers)
    }
    throw new DamagedError(`its entry ${head.seq} is not the one that was decided`)
  }

  /** A server that refuses this host may hold another branch, on which it is no member. */
  async #compareWith(server: PeerId, signal?: AbortSignal): Promise<void> {
    const { head, committee } = this.state
    const decision = this.ledger.entryAt(this.vault, head.seq)?.decision
    if (!decision) return
    const request = { vault: this.vault, seq: head.seq, hash: head.hash, decision }
    const rival = await call(this.#line, server, logMethods.compare, request, { signal }).catch(() => undefined)
    const own = rival && this.ledger.hashAt(this.vault, rival.seq)
    if (own) this.#checkRival(rival, own, committee.servers)
  }

  #checkEntry({ entry, decision }: Decided, servers: readonly PeerId[]): void {
    const { seq } = entryRecord.peek(entry.signed)
    const own = this.ledger.hashAt(this.vault, seq)
    if (own && decision) this.#checkRival({ seq, hash: entryHash(entry), decision }, own, servers)
  }

  #checkRival({ seq, hash, decision }: Rival, own: Uint8Array, servers: readonly PeerId[]): void {
    if (equalBytes(hash, own) || !isDecision(decision, servers, { vault: this.vault, seq }, hash)) return
    const names = decision.votes.map((vote) => nameOf(this.#line.directory, vote.server)).join(', ')
    throw new ForkError(`the vault's log has forked: ${names} signed another entry ${seq} than the one seen here`)
  }

  async #pullFromOthers(state: VaultState, hints: readonly PeerId[], kind: string, signal?: AbortSignal) {
    const pullFrom = async (servers: readonly PeerId[]) => {
      const others = servers.filter((server) => !state.committee.servers.includes(server))
      const moved = () => this.state.head.seq > state.head.seq
      const { failures } = await gather(others, (server) => this.pull(server, signal), moved)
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
