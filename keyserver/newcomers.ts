import { InvalidError, UnavailableError } from '../crypto/errors.ts'
import type { PeerId } from '../crypto/ids.ts'
import { type Entry, entryRecord } from '../network/log/entry.ts'
import type { Line } from '../network/rpc.ts'
import { uncertified } from '../network/vetting.ts'

const maxNewcomersPerEntry = 1024

/**
 * Why this server would not vote for an entry that hands pieces, codewords or the log to peers who do not exist.
 * Without this, an auditor could move every piece to keys of its own making, and the real holders would free theirs.
 */
export async function objectionToNewcomers(line: Line, entry: Entry): Promise<Error | undefined> {
  const holders = new Set<PeerId>()
  const servers = new Set<PeerId>()
  for (const action of entryRecord.peek(entry.signed).actions) {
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
  return unknown && new UnavailableError(`it finds no certificate for ${unknown} in the role that the entry gives it`)
}
