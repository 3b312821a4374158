import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { DamagedError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { call, type Line } from '../../network/rpc.ts'
import { maxClockSkewMs } from '../limits.ts'
import { type Gathered, gather, shortfall } from '../quorum.ts'
import {
  allowedEntries,
  type Ballot,
  type BallotPromise,
  type Decided,
  isPromise,
  isVote,
  maxRoundAt,
  maxRoundStep,
} from './ballots.ts'
import { endsDelayEarly } from './delays.ts'
import { type Entry, entryHash, entryRecord } from './entry.ts'
import type { Ledger } from './ledger.ts'
import { logMethods } from './protocol.ts'
import { majorityOf, type VaultState } from './state.ts'

/** How one ballot ended. `free`: nothing was accepted for the slot, and there was no entry to propose. */
export type BallotResult =
  { status: 'decided'; decided: Decided } | { status: 'free' } | { status: 'lost'; nextRound: number; stale: boolean }

type Answer = { status: 'promised' | 'accepted' | 'moved' | 'behind' } | { status: 'outbid'; round: number }

export interface BallotRequest {
  line: Line
  ledger: Ledger
  state: VaultState
  ballot: Ballot
  /** Proposed unless the promises call for another entry. */
  entry: Entry | undefined
  signal: AbortSignal | undefined
}

function lost({ line, state, ballot }: BallotRequest, { replies, failures }: Gathered<Answer>): BallotResult {
  const needed = majorityOf(state.committee.servers)
  const stale = replies.some(({ value }) => value.status === 'moved' || value.status === 'behind')
  // A ballot that was given up early has few replies too, and that says nothing against the servers not waited for.
  const outOfReach = state.committee.servers.length - failures.length < needed
  if (outOfReach && !replies.some(({ value }) => value.status === 'moved')) {
    throw shortfall(line.directory, {
      wanted: 'key servers needed took the entry',
      needed,
      reached: replies.length,
      failures,
    })
  }
  // One server's word raises the round by a step at most, unless there is no majority without that server.
  const [highest = 0, second = 0] = replies
    .flatMap(({ value }) => (value.status === 'outbid' ? value.round : []))
    .sort((a, b) => b - a)
  const needsAll = state.committee.servers.length - failures.length <= needed
  const believed = needsAll ? maxRoundAt(state, line.clock.now()) : ballot.round + maxRoundStep
  const round = Math.max(ballot.round, second, Math.min(highest, believed)) + 1
  return { status: 'lost', nextRound: round, stale }
}

/** Whether to stop waiting: so many turned the ballot down that a retry is quicker than a server that may be frozen. */
function isOver(state: VaultState, replies: readonly { value: Answer }[], wanted: Answer['status']): boolean {
  const needed = majorityOf(state.committee.servers)
  const against = replies.filter(({ value }) => value.status !== wanted)
  const contested =
    against.some(({ value }) => value.status !== 'behind') && state.committee.servers.length > replies.length
  return against.length > state.committee.servers.length - needed || (contested && replies.length > needed)
}

async function prepare(request: BallotRequest) {
  const { line, ledger, state, ballot, signal } = request
  const { servers } = state.committee
  const slot = { vault: state.id, seq: state.head.seq + 1 }
  const entries = new Map<string, Entry>()
  const premature = new Set<Entry>()
  const ask = async (server: PeerId) => {
    const reply = await call(line, server, logMethods.prepare, { ...slot, ballot }, { signal })
    if (reply.status !== 'promised') return reply
    const { promise, entry } = reply
    if (promise.server !== server || !isPromise(promise, slot, ballot))
      throw new DamagedError('its promise is not valid')
    if (promise.accepted && !entries.has(toHex(promise.accepted.hash))) {
      if (!entry || !equalBytes(entryHash(entry), promise.accepted.hash)) throw new DamagedError('it withheld an entry')
      if (!ledger.isAt(state)) return { status: 'moved' as const }
      if (endsDelayEarly(ledger, state, entry, ledger.check(state, entry), line.clock.now())) premature.add(entry)
      entries.set(toHex(promise.accepted.hash), entry)
    }
    return reply
  }
  type Replies = readonly { value: Awaited<ReturnType<typeof ask>> }[]
  const promisesIn = (replies: Replies) =>
    replies.flatMap(({ value }) => (value.status === 'promised' ? value.promise : []))
  const suffice = (promises: BallotPromise[]) =>
    promises.length >= majorityOf(servers) && allowedEntries(servers, promises).length > 0
  // A server whose clock was wrong may hold an entry from the future, or one that the others refuse because it ends a
  // delay early. Any majority will do, so one without it is sought.
  const latestMs = Math.max(state.head.timeMs, line.clock.now() + maxClockSkewMs)
  const timely = (replies: Replies) =>
    promisesIn(replies).filter(({ accepted }) => {
      const entry = accepted && entries.get(toHex(accepted.hash))
      return !entry || (entryRecord.peek(entry.signed).timeMs <= latestMs && !premature.has(entry))
    })
  const gathered = await gather(servers, ask, (some) => suffice(timely(some)) || isOver(state, some, 'promised'))
  const promises = suffice(timely(gathered.replies)) ? timely(gathered.replies) : promisesIn(gathered.replies)
  if (suffice(promises)) {
    const allowed = allowedEntries(servers, promises)
    return { promises, entry: allowed === 'any' ? request.entry : entries.get(allowed[0] ?? '') }
  }
  if (promises.length >= majorityOf(servers) && promises.length === gathered.replies.length) {
    throw new UnavailableError(
      'a writer sent the key servers different entries, and more of them must answer to settle it',
    )
  }
  return lost(request, gathered)
}

/** Runs one ballot for the slot after `state`. Round 0 belongs to the last writer, and needs no promises. */
export async function runBallot(request: BallotRequest): Promise<BallotResult> {
  const { line, state, ballot, signal } = request
  const prepared = ballot.round === 0 ? { promises: [], entry: request.entry } : await prepare(request)
  if ('status' in prepared) return prepared
  const { entry, promises } = prepared
  if (!entry) return { status: 'free' }

  const { servers } = state.committee
  const slot = { vault: state.id, seq: state.head.seq + 1 }
  const hash = entryHash(entry)
  const ask = async (server: PeerId) => {
    const reply = await call(line, server, logMethods.accept, { ...slot, ballot, entry, promises }, { signal })
    const forged =
      reply.status === 'accepted' && (reply.vote.server !== server || !isVote(reply.vote, slot, ballot, hash))
    if (forged) throw new DamagedError('its vote is not valid')
    return reply
  }
  type Replies = readonly { value: Awaited<ReturnType<typeof ask>> }[]
  const votesIn = (replies: Replies) => replies.flatMap(({ value }) => (value.status === 'accepted' ? value.vote : []))
  const carried = (replies: Replies) => votesIn(replies).length >= majorityOf(servers)
  const gathered = await gather(servers, ask, (some) => carried(some) || isOver(state, some, 'accepted'))
  if (!carried(gathered.replies)) return lost(request, gathered)
  return { status: 'decided', decided: { entry, decision: { ballot, votes: votesIn(gathered.replies) } } }
}
