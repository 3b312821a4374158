import { InvalidError, present, UnavailableError } from '../crypto/errors.ts'
import type { PeerId, VaultId } from '../crypto/ids.ts'
import { call, type Line } from '../network/rpc.ts'
import { keyMethods } from '../protocol/keys/protocol.ts'
import { type Committee, type Entry, entryRecord } from '../protocol/log/entry.ts'
import { gather } from '../protocol/quorum.ts'
import { uncertified } from '../protocol/vetting.ts'
import type { Logs } from './logs.ts'

const maxNewcomersPerEntry = 1024
/** Less than the proposer waits for the vote. */
const holdWithinMs = 5000

/**
 * Whether every new server has the log and a share. A majority would not do: a thief could send its members different
 * entries in one ballot, which only the rest can settle. No entry could then follow, not even a bar.
 */
async function canTakeOver(line: Line, logs: Logs, vault: VaultId, entry: Entry, committee: Committee) {
  const { seq, previous } = entryRecord.peek(entry.signed)
  const { state } = logs.follower(vault)
  if (seq !== state.head.seq + 1) return false
  // Few shares are held for a slot, so only the owner may take up that room.
  logs.ledger.check(state, entry)
  const request = { vault, seq, previous, publicKey: present(committee.commitments[0]) }
  const hold = async (server: PeerId) => {
    if (server === line.transport.self) logs.holdShare(request)
    else await call(line, server, keyMethods.hold, request, { timeoutMs: holdWithinMs })
  }
  return (await gather(committee.servers, hold)).failures.length === 0
}

/**
 * Why this server would not vote for an entry that hands pieces, codewords or the log to peers who do not exist.
 * Without this, an auditor could move every piece to keys of its own making, and the real holders would free theirs.
 */
export async function objectionToNewcomers(
  line: Line,
  logs: Logs,
  vault: VaultId,
  entry: Entry,
): Promise<Error | undefined> {
  const holders = new Set<PeerId>()
  const servers = new Set<PeerId>()
  let committee: Committee | undefined
  for (const action of entryRecord.peek(entry.signed).actions) {
    if (action.type === 'move' || action.type === 'moveCodewords') for (const { peer } of action.add) holders.add(peer)
    if (action.type !== 'epoch') continue
    for (const { peer } of action.receipts) holders.add(peer)
    for (const server of action.committee?.servers ?? []) servers.add(server)
    committee ??= action.committee
  }
  if (holders.size + servers.size > maxNewcomersPerEntry) {
    return new InvalidError(`an entry names at most ${maxNewcomersPerEntry} new holders`)
  }
  const [unknown] = (
    await Promise.all([uncertified(line, [...holders], 'storage'), uncertified(line, [...servers], 'keyserver')])
  ).flat()
  if (unknown) return new UnavailableError(`it finds no certificate for ${unknown} in the role that the entry gives it`)
  if (!committee || (await canTakeOver(line, logs, vault, entry, committee))) return undefined
  return new UnavailableError("too few of the new key servers show it that they have the vault's log and a share")
}
