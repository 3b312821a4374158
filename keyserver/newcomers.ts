import { DamagedError, InvalidError, UnavailableError } from '../crypto/errors.ts'
import type { PeerId, VaultId } from '../crypto/ids.ts'
import { isConfirmation } from '../network/log/ballots.ts'
import { type Entry, type EntryBody, entryRecord } from '../network/log/entry.ts'
import { logMethods } from '../network/log/protocol.ts'
import { majorityOf } from '../network/log/state.ts'
import { gather } from '../network/quorum.ts'
import { call, type Line } from '../network/rpc.ts'
import { uncertified } from '../network/vetting.ts'

const maxNewcomersPerEntry = 1024
/** Less than the proposer waits for the vote. */
const confirmWithinMs = 5000

/** Whether a majority of the servers that are to take over has the log. Otherwise no entry could follow, not even a bar. */
async function canTakeOver(line: Line, vault: VaultId, { seq, previous }: EntryBody, servers: readonly PeerId[]) {
  const slot = { vault, seq: seq - 1 }
  const confirm = async (server: PeerId) => {
    if (server === line.transport.self) return
    const { signature } = await call(line, server, logMethods.confirm, slot, { timeoutMs: confirmWithinMs })
    if (!isConfirmation(signature, server, slot, previous)) throw new DamagedError('it confirmed another entry')
  }
  const isEnough = (some: readonly unknown[]) => some.length >= majorityOf(servers)
  return isEnough((await gather(servers, confirm, isEnough)).replies)
}

/**
 * Why this server would not vote for an entry that hands pieces, codewords or the log to peers who do not exist.
 * Without this, an auditor could move every piece to keys of its own making, and the real holders would free theirs.
 */
export async function objectionToNewcomers(line: Line, vault: VaultId, entry: Entry): Promise<Error | undefined> {
  const holders = new Set<PeerId>()
  const servers = new Set<PeerId>()
  const body = entryRecord.peek(entry.signed)
  for (const action of body.actions) {
    if (action.type === 'move' || action.type === 'moveCodewords') for (const { peer } of action.add) holders.add(peer)
    if (action.type !== 'epoch') continue
    for (const { peer } of action.receipts) holders.add(peer)
    for (const server of action.committee?.servers ?? []) servers.add(server)
  }
  if (holders.size + servers.size > maxNewcomersPerEntry) {
    return new InvalidError(`an entry names at most ${maxNewcomersPerEntry} new holders`)
  }
  const [unknown] = (
    await Promise.all([uncertified(line, [...holders], 'storage'), uncertified(line, [...servers], 'keyserver')])
  ).flat()
  if (unknown) return new UnavailableError(`it finds no certificate for ${unknown} in the role that the entry gives it`)
  if (servers.size === 0 || (await canTakeOver(line, vault, body, [...servers]))) return undefined
  return new UnavailableError("too few of the new key servers show it that they have the vault's log")
}
