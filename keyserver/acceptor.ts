import { equalBytes, toHex } from '../crypto/bytes.ts'
import { DeniedError, InvalidError, NotFoundError } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import type { ReplyOf, RequestOf } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Caller } from '../network/transport.ts'
import {
  allowedEntries,
  type Ballot,
  compareBallots,
  isMajority,
  isPromise,
  maxRoundAt,
  signPromise,
  signVote,
  type Vote,
} from '../protocol/log/ballots.ts'
import { type Entry, entryHash } from '../protocol/log/entry.ts'
import type { logMethods } from '../protocol/log/protocol.ts'
import type { Ruling } from '../protocol/log/ruling.ts'
import type { VaultState } from '../protocol/log/state.ts'
import type { Bearings } from './bearings.ts'
import type { Logs } from './logs.ts'
import { checkEntry } from './timekeeping.ts'

type Accept = RequestOf<typeof logMethods.accept>

/** The Paxos acceptor for the slot after each log's head. Every answer is on disk before it is given. */
export class Acceptor {
  readonly #logs: Logs
  readonly #bearings: Bearings
  readonly #place: PeerSurroundings

  constructor(logs: Logs, bearings: Bearings, place: PeerSurroundings) {
    this.#logs = logs
    this.#bearings = bearings
    this.#place = place
  }

  /** The state is read here, with no wait before it is used, since an entry may arrive during any wait. */
  #stateBefore({ vault, seq }: { vault: VaultId; seq: number }): VaultState | { status: 'moved' | 'behind' } {
    const state = this.#logs.ledger.state(vault)
    if (!state) throw new NotFoundError('it does not keep this vault')
    if (seq !== state.head.seq + 1) return { status: seq <= state.head.seq ? 'moved' : 'behind' }
    if (!this.#logs.serves(state)) throw new NotFoundError("it is not one of this vault's key servers")
    this.#logs.requireShare(state)
    return this.#bearings.later(state) || this.#logs.slots.isInDoubt(vault) ? { status: 'behind' } : state
  }

  prepare({ vault, seq, ballot }: RequestOf<typeof logMethods.prepare>): ReplyOf<typeof logMethods.prepare> {
    const state = this.#stateBefore({ vault, seq })
    if ('status' in state) return state
    const { promised, accepted } = this.#logs.slots.of(state)
    const round = promised?.round ?? 0
    if (ballot.round === 0 || (promised && compareBallots(ballot, promised) <= 0)) return { status: 'outbid', round }
    if (ballot.round > maxRoundAt(state, this.#place.clock.now())) return { status: 'outbid', round }
    this.#logs.slots.save(state, ballot, accepted)
    const summary = accepted && { ballot: accepted.ballot, hash: entryHash(accepted.entry) }
    const promise = signPromise(this.#place.identity, { vault, seq }, ballot, summary)
    return { status: 'promised', promise, entry: accepted?.entry }
  }

  /** `objection` stops a new entry. One that a ballot is bound to finish may be decided already, and so passes. */
  accept(request: Accept, caller: Caller, objection: Error | undefined): ReplyOf<typeof logMethods.accept> {
    const { vault, seq, ballot, entry } = request
    const state = this.#stateBefore({ vault, seq })
    if ('status' in state) return state
    const { promised, accepted: earlier } = this.#logs.slots.of(state)
    if (promised && compareBallots(ballot, promised) < 0) return { status: 'outbid', round: promised.round }

    const isNew = justify(state, request, caller)
    // A vote that was cast by a wrong clock may have decided the entry. To refuse it now would block the slot.
    const hasVoted = !isNew && earlier !== undefined && !earlier.recalled && sameEntry(earlier.entry, entry)
    if (hasVoted) this.#logs.ledger.check(state, entry)
    else checkEntry(this.#logs.ledger, state, entry, isNew, this.#place.clock.now())
    if (isNew && objection) throw objection
    if (earlier && compareBallots(earlier.ballot, ballot) === 0 && !sameEntry(earlier.entry, entry)) {
      throw new InvalidError('a ballot has one entry')
    }
    this.#logs.slots.save(state, ballot, { ballot, entry })
    return { status: 'accepted', vote: signVote(this.#place.identity, { vault, seq }, ballot, entryHash(entry)) }
  }

  /** Votes for the entry that the owner's root key has chosen, whatever this server has promised or lacks. */
  obey(ruling: Ruling, ballot: Ballot, entry: Entry): Vote {
    const { vault, seq, hash } = ruling
    const { ledger, slots } = this.#logs
    if (!ledger.has(vault, ruling)) {
      const { state } = this.#logs.follower(vault)
      checkEntry(ledger, state, entry, false, this.#place.clock.now())
      ledger.keepRuling(ruling)
      slots.save(state, ballot, { ballot, entry })
      this.#bearings.settle(vault)
    }
    return signVote(this.#place.identity, { vault, seq }, ballot, hash)
  }
}

const sameEntry = (a: Entry, b: Entry) => equalBytes(entryHash(a), entryHash(b))

/** Checks that the proposer has the right to this entry in this ballot. Returns whether the entry was its own choice. */
function justify(state: VaultState, { vault, seq, ballot, entry, promises }: Accept, caller: Caller): boolean {
  const { head, committee } = state
  if (ballot.round === 0) {
    if (ballot.proposer !== head.proposer || caller.id !== head.author) {
      throw new DeniedError('the first ballot belongs to the last writer')
    }
    return true
  }
  if (
    !isMajority(committee.servers, promises) ||
    !promises.every((promise) => isPromise(promise, { vault, seq }, ballot))
  ) {
    throw new InvalidError("an accept carries a majority's promises")
  }
  const allowed = allowedEntries(committee.servers, promises)
  if (allowed === 'any') return true
  if (!allowed.includes(toHex(entryHash(entry)))) throw new InvalidError('the promises call for another entry')
  return false
}
