import { DamagedError, messageOf, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { call } from '../../../network/rpc.ts'
import { maxKeyServers } from '../../../protocol/limits.ts'
import { isVote, maxRoundAt } from '../../../protocol/log/ballots.ts'
import { type Action, entryHash, entryRecord } from '../../../protocol/log/entry.ts'
import { logMethods } from '../../../protocol/log/protocol.ts'
import { rulingRecord } from '../../../protocol/log/ruling.ts'
import { majorityOf } from '../../../protocol/log/state.ts'
import { VaultLog } from '../../../protocol/log/vault-log.ts'
import { gather, shortfall } from '../../../protocol/quorum.ts'
import type { Session } from '../../device/session.ts'
import type { Chain, Survey } from './survey.ts'

/** A key server on another branch verifies the whole log before it answers. */
const ruleTimeoutMs = 30 * 60_000

export interface Verdict {
  chosen: Chain
  /** For the entry that the ruling names. */
  actions: Action[]
  /** The time of the latest entry that is known on any branch. */
  latestMs: number
}

/**
 * Signs a ruling for the chosen branch, and has the key servers of every branch go over to it and vote for one more
 * entry on it. Nothing counts until a majority has voted, so it can be cut off and run again. Returns the voters.
 */
export async function rule(
  session: Session,
  rootKey: SigningKey,
  survey: Survey,
  { chosen, actions, latestMs }: Verdict,
  signal?: AbortSignal,
): Promise<PeerId[]> {
  const { state, ledger } = chosen
  const { id: vault, committee } = state
  const log = new VaultLog(session, ledger, vault, session.certificate)
  const madeMs = Math.floor(session.clock.now())
  // An entry must do something, and to restore a vault that was not removed does nothing more.
  const entry = log.sign(state, Math.max(madeMs, state.head.timeMs), {
    actions: [{ type: 'restore' }, ...actions],
    approver: rootKey,
  })
  ledger.check(state, entry)
  const slot = { vault, seq: state.head.seq + 1 }
  const hash = entryHash(entry)
  const serial = Math.max(madeMs, latestMs, (survey.ruling?.serial ?? 0) + 1)
  const ruling = rulingRecord.sign(rootKey, { ...slot, hash, serial, madeMs })
  // High, so that any proposer who meets the entry finishes it, and still within their reach.
  const ballot = { round: Math.floor(maxRoundAt(state, madeMs) / 2), proposer: entryRecord.peek(entry.signed).proposer }

  const sources = chosen.servers
    .filter((server) => (survey.lastSeqs.get(server) ?? -1) >= state.head.seq)
    .slice(0, maxKeyServers)
  const request = { ...slot, servers: sources, ruling, ballot, entry }
  const ask = (server: PeerId) =>
    session.roster.watch(server, signal, async (watched) => {
      const { vote } = await call(session, server, logMethods.rule, request, {
        signal: watched,
        timeoutMs: ruleTimeoutMs,
      })
      if (vote.server !== server || !isVote(vote, slot, ballot, hash)) throw new DamagedError('its vote is not valid')
      return vote
    })
  // A ruling that undoes a reshare brings back key servers that no surveyed log ends with.
  const servers = [...new Set([...survey.servers, ...committee.servers])]
  const { replies, failures } = await gather(servers, ask)
  signal?.throwIfAborted()
  const votes = replies.filter(({ peer }) => committee.servers.includes(peer)).map(({ value }) => value)
  const needed = majorityOf(committee.servers)
  if (votes.length < needed) {
    // An older release knows no ruling, and its answer says that it needs an upgrade.
    const against = failures.map(({ peer, error }) => ({ peer, error: new UnavailableError(messageOf(error)) }))
    throw shortfall(session.directory, {
      wanted: 'key servers needed took the ruling',
      needed,
      reached: votes.length,
      failures: against,
    })
  }
  ledger.append(vault, [{ entry, decision: { ballot, votes } }])
  await log.tellAll(servers)
  await log.publish()
  return replies.map(({ peer }) => peer)
}
