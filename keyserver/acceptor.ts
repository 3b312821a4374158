import * as z from 'zod'
import { equalBytes, toHex } from '../crypto/bytes.ts'
import { DeniedError, InvalidError, NotFoundError } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../crypto/record.ts'
import type { ReplyOf, RequestOf } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Caller } from '../network/transport.ts'
import type { Database } from '../platform/database.ts'
import { maxClockSkewMs } from '../protocol/limits.ts'
import {
  allowedEntries,
  type Ballot,
  ballotSchema,
  compareBallots,
  isMajority,
  isPromise,
  maxRoundAt,
  signPromise,
  signVote,
} from '../protocol/log/ballots.ts'
import { type Entry, entryHash, entrySchema } from '../protocol/log/entry.ts'
import type { logMethods } from '../protocol/log/protocol.ts'
import type { VaultState } from '../protocol/log/state.ts'
import type { Logs } from './logs.ts'

const acceptedSchema = z.object({ ballot: ballotSchema, entry: entrySchema })
type Accepted = z.infer<typeof acceptedSchema>
type Accept = RequestOf<typeof logMethods.accept>

/** The Paxos acceptor for the slot after each log's head. Every answer is on disk before it is given. */
export class Acceptor {
  readonly #database: Database
  readonly #logs: Logs
  readonly #place: PeerSurroundings

  constructor(database: Database, logs: Logs, place: PeerSurroundings) {
    this.#database = database
    this.#logs = logs
    this.#place = place
  }

  #promised(vault: VaultId): Ballot | undefined {
    const row = this.#database.get<{ promised: Uint8Array }>('SELECT promised FROM slots WHERE vault = ?', vault)
    return row && decodeRecord(ballotSchema, row.promised, 'a stored promise')
  }

  hasAccepted(vault: VaultId): boolean {
    return this.#database.get('SELECT 1 FROM slots WHERE vault = ? AND accepted IS NOT NULL', vault) !== undefined
  }

  accepted(vault: VaultId): Accepted | undefined {
    const row = this.#database.get<{ accepted: Uint8Array | null }>('SELECT accepted FROM slots WHERE vault = ?', vault)
    return row?.accepted ? decodeRecord(acceptedSchema, row.accepted, 'a stored accept') : undefined
  }

  /** The state is read here, with no wait before it is used, since an entry may arrive during any wait. */
  #stateBefore({ vault, seq }: { vault: VaultId; seq: number }): VaultState | { status: 'moved' | 'behind' } {
    const state = this.#logs.ledger.state(vault)
    if (!state) throw new NotFoundError('it does not keep this vault')
    if (seq !== state.head.seq + 1) return { status: seq <= state.head.seq ? 'moved' : 'behind' }
    if (!this.#logs.serves(state)) throw new NotFoundError("it is not one of this vault's key servers")
    this.#logs.requireShare(state)
    return state
  }

  #promise(vault: VaultId, seq: number, ballot: Ballot): void {
    const sql = 'INSERT INTO slots VALUES (?, ?, ?, NULL) ON CONFLICT DO UPDATE SET promised = excluded.promised'
    this.#database.run(sql, vault, seq, encodeRecord(ballot))
  }

  prepare({ vault, seq, ballot }: RequestOf<typeof logMethods.prepare>): ReplyOf<typeof logMethods.prepare> {
    const state = this.#stateBefore({ vault, seq })
    if ('status' in state) return state
    const promised = this.#promised(vault)
    const round = promised?.round ?? 0
    if (ballot.round === 0 || (promised && compareBallots(ballot, promised) <= 0)) return { status: 'outbid', round }
    if (ballot.round > maxRoundAt(state, this.#place.clock.now())) return { status: 'outbid', round }
    this.#promise(vault, seq, ballot)
    const accepted = this.accepted(vault)
    const summary = accepted && { ballot: accepted.ballot, hash: entryHash(accepted.entry) }
    const promise = signPromise(this.#place.identity, { vault, seq }, ballot, summary)
    return { status: 'promised', promise, entry: accepted?.entry }
  }

  /** `objection` stops a new entry. One that a ballot is bound to finish may be decided already, and so passes. */
  accept(request: Accept, caller: Caller, objection: Error | undefined): ReplyOf<typeof logMethods.accept> {
    const { vault, seq, ballot, entry } = request
    const state = this.#stateBefore({ vault, seq })
    if ('status' in state) return state
    const promised = this.#promised(vault)
    if (promised && compareBallots(ballot, promised) < 0) return { status: 'outbid', round: promised.round }

    const isNew = justify(state, request, caller)
    const { timeMs } = this.#logs.ledger.check(state, entry).body
    // The safety delay is counted in entries' times. An entry that is only being finished may be of any age.
    const skewMs = Math.abs(timeMs - this.#place.clock.now())
    if ((isNew || timeMs > this.#place.clock.now()) && skewMs > maxClockSkewMs) {
      throw new InvalidError(
        `the writer's clock is ${Math.round(skewMs / 60_000)} minutes from the key server's. Set it right.`,
      )
    }
    if (isNew && objection) throw objection
    const earlier = this.accepted(vault)
    if (earlier && compareBallots(earlier.ballot, ballot) === 0 && !sameEntry(earlier.entry, entry)) {
      throw new InvalidError('a ballot has one entry')
    }
    const sql = 'INSERT OR REPLACE INTO slots VALUES (?, ?, ?, ?)'
    this.#database.run(sql, vault, seq, encodeRecord(ballot), encodeRecord({ ballot, entry }))
    return { status: 'accepted', vote: signVote(this.#place.identity, { vault, seq }, ballot, entryHash(entry)) }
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
