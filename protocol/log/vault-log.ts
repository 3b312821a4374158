import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { ConflictError, DeniedError, kindOf, present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { randomBelow } from '../../crypto/random.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { sleep, within } from '../../platform/clock.ts'
import { coalesce, Turns } from '../../platform/turns.ts'
import { maxKeyServers } from '../limits.ts'
import { gather, shortfall } from '../quorum.ts'
import type { Decided } from './ballots.ts'
import { type Action, approvalClaim, approvalLabel, type Entry, entryHash, entryRecord, secretHash } from './entry.ts'
import { Follower } from './follower.ts'
import { ForkError } from './forks.ts'
import type { Ledger } from './ledger.ts'
import { runBallot } from './proposer.ts'
import { logMethods } from './protocol.ts'
import { isAhead, majorityOf, type VaultState } from './state.ts'
import { witnessesOf, witnessMethods } from './witnesses.ts'

const maxContentionMs = 120_000
const maxBackoffMs = 1500
/** How long all the key servers get to learn an entry before its witnesses are told. */
const witnessAfterMs = 500
const witnessWithinMs = 2000

/** An entry before it has a place in the log. */
export interface Proposal {
  actions: Action[]
  secret?: Uint8Array | undefined
  /** The owner's root key, to lift the safety delay. */
  approver?: SigningKey | undefined
}

/**
 * Called for each slot that is tried, with the vault as it then is and the time by which delays are to be counted.
 * Undefined means that nothing is left to do.
 */
export type Propose = (state: VaultState, timeMs: number) => Proposal | undefined | Promise<Proposal | undefined>

type Place = Pick<Surroundings, 'transport' | 'directory' | 'clock' | 'random' | 'identity' | 'readOnly'>

/** One vault's log for a member, the auditor or a key server: linearizable reads, and appends as a Paxos proposer. */
export class VaultLog extends Follower {
  readonly #place: Place
  readonly #certificate: Signed | undefined
  readonly #proposer: string
  readonly #turns = new Turns<'ballot'>()
  /** The slot and round of this process's last ballot. It never uses a ballot twice. */
  #last = { seq: 0, round: 0 }
  #told: Promise<unknown> = Promise.resolve()
  /** Servers to ask when those that the ledger names do not answer. */
  hints: readonly PeerId[] = []

  /** `certificate` is that of the author's device. A peer has none. */
  constructor(place: Place, ledger: Ledger, vault: VaultId, certificate: Signed | undefined) {
    super(place, ledger, vault)
    this.#place = place
    this.#certificate = certificate
    this.#proposer = toHex(place.random(8))
  }

  /** Brings the ledger up to every entry that was decided before the call. */
  readonly sync = coalesce(async (): Promise<VaultState> => {
    const { state, unsettled } = await this.#readAndMend()
    if (unsettled) await this.#turns.take('ballot', () => this.#settle(state, undefined))
    return this.state
  })

  /**
   * Appends the entry that `propose` makes, and returns its sequence number. The first try trusts the ledger as it is,
   * which saves a lone writer a round trip. `propose` must not call `sync` or `append`.
   */
  append(propose: Propose, signal?: AbortSignal): Promise<number | undefined> {
    if (this.#place.readOnly) return Promise.reject(new DeniedError(this.#place.readOnly))
    return this.#turns.take('ballot', async () => {
      const giveUpAtMs = this.#place.clock.elapsed() + maxContentionMs
      for (let tries = 0; ; tries++) {
        if (!this.ledger.state(this.vault) || this.ledger.isRotten(this.vault)) await this.#readAndMend(signal)
        const state = this.state
        // A refusal, or nothing to do, counts only against a log that is known to be current.
        const entry = await this.#draw(state, propose).catch((error: unknown) => {
          if (tries > 0 && this.ledger.isAt(state) && !this.ledger.isRotten(this.vault)) throw error
        })
        const isSound = !this.ledger.isRotten(this.vault)
        if (!this.ledger.isAt(state) && isSound && tries > 0) continue
        if (!entry && isSound && tries > 0) return undefined
        if (entry && (await this.#settle(state, entry, signal))) return state.head.seq + 1
        if (this.#place.clock.elapsed() > giveUpAtMs)
          throw new ConflictError('other writers kept the log busy; try again')
        if (tries > 0) await this.#backOff(tries, signal)
        const reading = await this.#readAndMend(signal)
        if (reading.unsettled && !entry) await this.#settle(reading.state, undefined, signal)
      }
    })
  }

  async #draw(state: VaultState, propose: Propose): Promise<Entry | undefined> {
    const nowMs = Math.floor(this.#place.clock.now())
    const timeMs = Math.max(nowMs, state.head.timeMs)
    const proposal = await propose(state, isAhead(state, nowMs) ? nowMs : timeMs)
    const entry = proposal && this.sign(state, timeMs, proposal)
    if (entry) this.ledger.check(state, entry)
    return entry
  }

  /** Returns once a majority of the key servers knows the last entry, and acts on it. */
  async publish(): Promise<void> {
    const { committee, head } = this.state
    const needed = majorityOf(committee.servers)
    const { replies, failures } = await this.#tell(committee.servers, head.seq, needed)
    const wanted = 'key servers needed took the entry'
    if (replies.length < needed)
      throw shortfall(this.#place.directory, { wanted, needed, reached: replies.length, failures })
  }

  /** Tells each of some servers of the last entry, and waits for them all. A server that is away learns of it later. */
  async tellAll(servers: readonly PeerId[]): Promise<void> {
    await this.#tell([...new Set(servers)], this.state.head.seq, servers.length)
  }

  /** Resolves when the key servers have been told of this process's last decision, or could not be. */
  async flush(): Promise<void> {
    await this.#told
  }

  /** The entry that would follow a state. */
  sign({ head, format }: VaultState, timeMs: number, { actions, secret, approver }: Proposal): Entry {
    const body = {
      seq: head.seq + 1,
      previous: head.hash,
      timeMs,
      author: this.#place.transport.self,
      certificate: this.#certificate,
      proposer: this.#proposer,
      actions,
      secretHash: secret && secretHash(secret),
    }
    const approval = approver?.sign(approvalLabel, approvalClaim(body))
    const version = actions.find((action) => action.type === 'upgrade')?.format ?? format
    return { signed: entryRecord.sign(this.#place.identity, { ...body, approval }, version), secret }
  }

  /** Runs ballots until the slot after `state` is decided, and says whether for `entry`. With none it may stay free. */
  async #settle(state: VaultState, entry: Entry | undefined, signal?: AbortSignal): Promise<boolean> {
    const { clock } = this.#place
    const seq = state.head.seq + 1
    const giveUpAtMs = clock.elapsed() + maxContentionMs
    const { author, proposer } = state.head
    const ownsFirstBallot = entry !== undefined && proposer === this.#proposer && author === this.#place.transport.self
    let round = this.#last.seq === seq ? this.#last.round + 1 : ownsFirstBallot ? 0 : 1
    for (let losses = 1; this.ledger.isAt(state); losses++) {
      this.#last = { seq, round }
      const ballot = { round, proposer: this.#proposer }
      const request = { line: this.#place, ledger: this.ledger, state, ballot, entry, signal }
      const result = await runBallot(request).catch(async (error: unknown) => {
        // Key servers that are on another branch refuse an entry by the rules of theirs.
        if (kindOf(error) === 'denied' || kindOf(error) === 'invalid')
          await this.read(this.hints, signal).catch((cause: unknown) => {
            if (cause instanceof ForkError) throw cause
          })
        if (this.ledger.has(this.vault, state.head)) throw error
        return { status: 'free' } as const
      })
      if (result.status === 'free') return false
      if (result.status === 'decided') {
        // A ruling that came during the ballot has set aside the branch that this entry is on.
        if (!this.ledger.has(this.vault, state.head)) return false
        this.announce(state, result.decided)
        return entry !== undefined && equalBytes(entryHash(result.decided.entry), entryHash(entry))
      }
      if (clock.elapsed() > giveUpAtMs) throw new ConflictError('other writers kept the log busy; try again')
      if (!result.stale || losses > 1) await this.#backOff(losses, signal)
      await this.#readAndMend(signal)
      round = result.nextRound
    }
    // Another proposer may have finished our entry for us.
    return entry !== undefined && this.ledger.has(this.vault, { seq, hash: entryHash(entry) })
  }

  /** Appends an entry that this host has got decided, and tells the key servers of before and after it. */
  announce(before: VaultState, decided: Decided): void {
    this.ledger.append(this.vault, [decided])
    const { state } = this
    const seq = before.head.seq + 1
    const servers = [...new Set([...before.committee.servers, ...state.committee.servers])]
    const learning = servers.map((server) => this.#teach(server, seq, decided))
    const majority = gather(
      servers,
      (_, i) => present(learning[i]),
      (some) => some.length >= majorityOf(servers),
    )
    const all = within(this.#place.clock, witnessAfterMs, undefined, () => Promise.all(learning))
    this.#told = Promise.all([
      majority,
      all.catch(() => majority.then(({ replies }) => this.#callWitnesses(state, seq, replies))),
    ])
  }

  /** An entry that only some key servers have would be forgotten if one of those came back from a backup. */
  async #callWitnesses(state: VaultState, seq: number, knowing: readonly { peer: PeerId }[]): Promise<void> {
    const request = { vault: this.vault, seq, servers: knowing.map(({ peer }) => peer).slice(0, maxKeyServers) }
    const witnesses = knowing.length > 0 ? witnessesOf(state) : []
    const tell = (peer: PeerId) => call(this.#place, peer, witnessMethods.tell, request, { timeoutMs: witnessWithinMs })
    await gather(witnesses, tell, (some) => some.length > witnesses.length - state.committee.commitments.length)
  }

  async #teach(server: PeerId, seq: number, decided: Decided | undefined): Promise<void> {
    if (!decided?.decision) return
    const request = { vault: this.vault, seq, decision: decided.decision }
    let known = await call(this.#place, server, logMethods.learn, request)
    if (known.seq < seq) known = await call(this.#place, server, logMethods.learn, { ...request, entry: decided.entry })
    if (known.seq < seq) throw new ConflictError('it lacks earlier entries')
    if (known.hash && !equalBytes(known.hash, entryHash(decided.entry)))
      throw new ConflictError(`it has another entry ${seq}`)
  }

  #tell(servers: readonly PeerId[], seq: number, enough: number) {
    const decided = this.ledger.entryAt(this.vault, seq)
    return gather(
      servers,
      (server) => this.#teach(server, seq, decided),
      (some) => some.length >= enough,
    )
  }

  /** Reads, and passes the last entry to the servers that lack it: this host may be the only one to know of it. */
  async #readAndMend(signal?: AbortSignal) {
    const reading = await this.read(this.hints, signal)
    if (reading.lagging.length > 0)
      this.#told = this.#tell(reading.lagging, reading.state.head.seq, reading.lagging.length)
    return reading
  }

  #backOff(losses: number, signal?: AbortSignal): Promise<void> {
    const { clock, random } = this.#place
    return sleep(clock, randomBelow(random, Math.min(maxBackoffMs, 20 * 2 ** Math.min(losses, 10))), signal)
  }
}
