import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { ConflictError, DeniedError, present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { randomBelow } from '../../crypto/random.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { sleep } from '../../platform/clock.ts'
import { coalesce, Turns } from '../../platform/turns.ts'
import { gather, shortfall } from '../quorum.ts'
import type { Decided } from './ballots.ts'
import { type Action, approvalClaim, approvalLabel, type Entry, entryHash, entryRecord, secretHash } from './entry.ts'
import { Follower } from './follower.ts'
import type { Ledger } from './ledger.ts'
import { runBallot } from './proposer.ts'
import { logMethods } from './protocol.ts'
import { majorityOf, type VaultState } from './state.ts'

const maxContentionMs = 120_000
const maxBackoffMs = 1500

/** An entry before it has a place in the log. */
export interface Proposal {
  actions: Action[]
  secret?: Uint8Array | undefined
  /** The owner's root key, to lift the safety delay. */
  approver?: SigningKey | undefined
}

/** Called for each slot that is tried, with the vault as it then is. Undefined means that nothing is left to do. */
export type Propose = (state: VaultState, timeMs: number) => Proposal | undefined | Promise<Proposal | undefined>

type Place = Pick<Surroundings, 'transport' | 'directory' | 'clock' | 'random' | 'identity' | 'readOnly'>

/** One vault's log for a member or the auditor: linearizable reads, and appends as a Paxos proposer. */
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

  /** `certificate` is that of the author's device. An auditor has none. */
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
        const state = this.state
        // A refusal, or nothing to do, counts only against a log that is known to be current.
        const entry = await this.#draw(state, propose).catch((error: unknown) => {
          if (tries > 0 && this.state.head.seq === state.head.seq) throw error
        })
        if (this.state.head.seq !== state.head.seq && tries > 0) continue
        if (!entry && tries > 0) return undefined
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
    const timeMs = Math.max(Math.floor(this.#place.clock.now()), state.head.timeMs)
    const proposal = await propose(state, timeMs)
    const entry = proposal && this.#sign(state, timeMs, proposal)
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

  #sign({ head }: VaultState, timeMs: number, { actions, secret, approver }: Proposal): Entry {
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
    return { signed: entryRecord.sign(this.#place.identity, { ...body, approval }), secret }
  }

  /** Runs ballots until the slot after `state` is decided, and says whether for `entry`. With none it may stay free. */
  async #settle(state: VaultState, entry: Entry | undefined, signal?: AbortSignal): Promise<boolean> {
    const { clock } = this.#place
    const seq = state.head.seq + 1
    const giveUpAtMs = clock.elapsed() + maxContentionMs
    const { author, proposer } = state.head
    const ownsFirstBallot = entry !== undefined && proposer === this.#proposer && author === this.#place.transport.self
    let round = this.#last.seq === seq ? this.#last.round + 1 : ownsFirstBallot ? 0 : 1
    for (let losses = 1; this.state.head.seq < seq; losses++) {
      this.#last = { seq, round }
      const ballot = { round, proposer: this.#proposer }
      const result = await runBallot({ line: this.#place, ledger: this.ledger, state, ballot, entry, signal })
      if (result.status === 'free') return false
      if (result.status === 'decided') {
        this.#announce(state, result.decided)
        return entry !== undefined && equalBytes(entryHash(result.decided.entry), entryHash(entry))
      }
      if (clock.elapsed() > giveUpAtMs) throw new ConflictError('other writers kept the log busy; try again')
      if (!result.stale || losses > 1) await this.#backOff(losses, signal)
      await this.#readAndMend(signal)
      round = result.nextRound
    }
    // Another proposer may have finished our entry for us.
    return entry !== undefined && equalBytes(present(this.ledger.hashAt(this.vault, seq)), entryHash(entry))
  }

  #announce(before: VaultState, decided: Decided): void {
    this.ledger.append(this.vault, [decided])
    const servers = [...new Set([...before.committee.servers, ...this.state.committee.servers])]
    this.#told = this.#tell(servers, before.head.seq + 1, majorityOf(servers), decided)
  }

  #tell(servers: readonly PeerId[], seq: number, enough: number, decided = this.ledger.entryAt(this.vault, seq)) {
    const learn = async (server: PeerId) => {
      if (!decided?.decision) return
      const request = { vault: this.vault, seq, decision: decided.decision }
      if ((await call(this.#place, server, logMethods.learn, request)).seq >= seq) return
      const known = await call(this.#place, server, logMethods.learn, { ...request, entry: decided.entry })
      if (known.seq < seq) throw new ConflictError('it lacks earlier entries')
    }
    return gather(servers, learn, (some) => some.length >= enough)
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
