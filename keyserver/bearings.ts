import { equalBytes } from '../crypto/bytes.ts'
import { kindOf, UnavailableError } from '../crypto/errors.ts'
import type { PeerId, VaultId } from '../crypto/ids.ts'
import { call } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { coalesce } from '../platform/turns.ts'
import { compareBallots, type Decided, maxRoundAt } from '../protocol/log/ballots.ts'
import { entryHash } from '../protocol/log/entry.ts'
import type { Head } from '../protocol/log/follower.ts'
import { majorityOf, type VaultState } from '../protocol/log/state.ts'
import { provenSeq, witnessesOf, witnessMethods } from '../protocol/log/witnesses.ts'
import { gather } from '../protocol/quorum.ts'
import type { Logs } from './logs.ts'

/** Less than a caller waits for this server. */
const askWithinMs = 3000
/** Once enough have answered, the rest get this long. */
const stragglerMs = 500

/**
 * A key server that has just started may have come back from a backup, and have forgotten entries and promises. Before
 * it speaks for a vault it asks the vault's other key servers, and the storage peers that follow the log.
 */
export class Bearings {
  readonly #logs: Logs
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #untaken: Set<VaultId>
  /** For each vault, the latest entry that a witness has shown to be decided. */
  readonly #witnessed = new Map<VaultId, Decided>()
  readonly #reported = new Set<VaultId>()
  readonly #taking = new Map<VaultId, () => Promise<void>>()

  constructor(logs: Logs, place: PeerSurroundings, signal: AbortSignal) {
    this.#logs = logs
    this.#place = place
    this.#signal = signal
    this.#untaken = new Set(logs.ledger.vaults())
  }

  /** An entry that was decided and that this server lacks. It votes in no slot up to that one. */
  later(state: VaultState): Decided | undefined {
    const decided = this.#witnessed.get(state.id)
    return decided && provenSeq(decided, state, this.#logs.ledger.ruling(state.id)) ? decided : undefined
  }

  /** The owner's ruling ends every doubt. */
  settle(vault: VaultId): void {
    this.#untaken.delete(vault)
    this.#witnessed.delete(vault)
    this.#logs.slots.endDoubt(vault)
  }

  /** Whether it may answer for the vault, after a try to make that so. False is for a folder that is known to be old. */
  async take(vault: VaultId): Promise<boolean> {
    const { slots } = this.#logs
    const { state } = this.#logs.follower(vault)
    if (!this.later(state)) this.#witnessed.delete(vault)
    if (!this.#untaken.has(vault) && !this.#witnessed.has(vault) && !slots.isInDoubt(vault)) return true
    const run = this.#taking.get(vault) ?? coalesce(() => this.#askAround(vault))
    this.#taking.set(vault, run)
    await run()
    if (slots.isInDoubt(vault)) return false
    if (!this.#untaken.has(vault)) return true
    throw new UnavailableError("it has just started, and too few of the vault's peers have answered it")
  }

  async require(vault: VaultId): Promise<void> {
    if (await this.take(vault)) return
    throw new UnavailableError('it came back from a backup, and has no vote until more key servers have answered it')
  }

  async #askAround(vault: VaultId): Promise<void> {
    const { slots } = this.#logs
    const { state } = this.#logs.follower(vault)
    const { servers, commitments } = state.committee
    const others = servers.filter((server) => server !== this.#place.transport.self)
    const witnesses = witnessesOf(state)
    // Any majority that this server was part of has a member among so many of the others.
    const serversNeeded = Math.min(others.length, servers.length - majorityOf(servers) + 1)
    // With fewer of them the vault's key does not open.
    const witnessesNeeded = Math.min(witnesses.length, commitments.length)
    const heads: Head[] = []
    let witnessesHeard = 0
    const isInDoubt = slots.isInDoubt(vault)
    const hasServers = () =>
      heads.filter(({ slot, accepted }) => !isInDoubt || slot || !accepted).length >= serversNeeded
    const hasWitnesses = () => witnessesHeard >= witnessesNeeded
    const isEnough = () => (isInDoubt ? hasServers() && hasWitnesses() : hasServers() || hasWitnesses())

    const { clock } = this.#place
    const over = Promise.withResolvers<unknown>()
    const timers = [clock.after(askWithinMs, () => over.resolve(undefined))]
    const hear = () =>
      isEnough() && timers.length === 1 && timers.push(clock.after(stragglerMs, () => over.resolve(undefined)))
    const asking = Promise.all([
      gather(others, async (server) => {
        heads.push(await this.#logs.follower(vault).consult(server, { signal: this.#signal, withSlot: true }))
        hear()
      }),
      gather(witnesses, async (witness) => {
        await this.#askWitness(state, witness)
        witnessesHeard++
        hear()
      }),
    ])
    await Promise.race([asking, over.promise])
    for (const cancel of timers) cancel()
    this.#signal.throwIfAborted()

    this.#learnWitnessed(vault, heads)
    const now = this.#logs.follower(vault).state
    const later = this.later(now)
    if (later && !this.#reported.has(vault)) {
      this.#reported.add(vault)
      const next = 'if no other key server has it, the owner runs `strew vault mend`'
      this.#place.journal.warn('a storage peer has an entry that this key server lacks', {
        vault,
        seq: now.head.seq,
        next,
      })
    }
    if (!isEnough()) return
    if (isInDoubt) this.#recallSlot(now, heads)
    this.#untaken.delete(vault)
    slots.endDoubt(vault)
  }

  async #askWitness(state: VaultState, witness: PeerId): Promise<void> {
    const { id: vault, head, committee } = state
    const options = { signal: this.#signal, timeoutMs: askWithinMs }
    const said = await call(this.#place, witness, witnessMethods.ask, { vault, seq: head.seq }, options).catch(
      (error: unknown) => {
        // A peer that does not have the vault, or is of a release that bears no witness, has said all that it can.
        if (kindOf(error) !== 'invalid' && kindOf(error) !== 'not-found') throw error
      },
    )
    if (!said?.last || !said.hash || !equalBytes(said.hash, head.hash)) return
    const ruling = this.#logs.ledger.ruling(vault)
    const known = this.#witnessed.get(vault)
    if ((provenSeq(said.last, state, ruling) ?? 0) > ((known && provenSeq(known, state, ruling)) ?? 0))
      this.#witnessed.set(vault, said.last)
    // The log may have moved to other key servers since the backup.
    const strangers = said.servers.filter(
      (server) => !committee.servers.includes(server) && server !== this.#place.transport.self,
    )
    await gather(
      strangers,
      (server) => this.#logs.follower(vault).pull(server, { signal: this.#signal }),
      (some) => some.length > 0,
    )
  }

  /** A witness has an entry's votes and not its encrypted part. A server that accepted it has the rest. */
  #learnWitnessed(vault: VaultId, heads: readonly Head[]): void {
    const { state } = this.#logs.follower(vault)
    const later = this.later(state)
    if (!later) return
    const slots = [
      this.#logs.slots.of(state),
      ...heads.flatMap(({ seq, slot }) => (seq === state.head.seq && slot) || []),
    ]
    const entry = slots
      .map(({ accepted }) => accepted?.entry)
      .find((one) => one && equalBytes(entryHash(one), entryHash(later.entry)))
    if (entry) this.#logs.ledger.append(vault, [{ entry, decision: later.decision }])
  }

  /** Whatever this server promised or accepted in a ballot that counted, one of the others has too. */
  #recallSlot(state: VaultState, heads: readonly Head[]): void {
    const { slots, ledger } = this.#logs
    const highestRound = maxRoundAt(state, this.#place.clock.now())
    let { promised, accepted } = slots.of(state)
    for (const { seq, slot } of heads) {
      if (seq !== state.head.seq || !slot?.promised || slot.promised.round > highestRound) continue
      if (!promised || compareBallots(slot.promised, promised) > 0) promised = slot.promised
      if (!slot.accepted || compareBallots(slot.accepted.ballot, slot.promised) > 0) continue
      if (accepted && compareBallots(slot.accepted.ballot, accepted.ballot) <= 0) continue
      try {
        ledger.check(state, slot.accepted.entry)
        accepted = { ...slot.accepted, recalled: true }
      } catch {
        // No honest server accepted that.
      }
    }
    if (promised) slots.save(state, promised, accepted)
  }
}
