import type { PeerId, VaultId } from '../crypto/ids.ts'
import type { Line } from '../network/rpc.ts'
import { sleep } from '../platform/clock.ts'
import { RottenRowError } from '../platform/row-sum.ts'
import { Follower } from '../protocol/log/follower.ts'
import type { Ledger } from '../protocol/log/ledger.ts'

const entriesPerTurn = 64

/** The last entry that a rotten ledger is sure to have had. */
function lastSound(ledger: Ledger, vault: VaultId): { seq: number; hash: Uint8Array } | undefined {
  const sql =
    'SELECT seq, hash FROM entries WHERE vault = ? AND sum = row_sum(vault, seq, hash) ORDER BY seq DESC LIMIT 1'
  return ledger.state(vault)?.head ?? ledger.database.get(sql, vault)
}

/**
 * Verifies a key server's log again from its own entries, and from `others` where one of those has rotted. It changes
 * nothing unless that brings back every entry, and says whether it did.
 */
export async function rebuildLog(
  line: Line,
  ledger: Ledger,
  vault: VaultId,
  others: readonly PeerId[],
  signal: AbortSignal,
): Promise<boolean> {
  using scratch = ledger.scratch()
  const nextSeq = () => (scratch.state(vault)?.head.seq ?? -1) + 1
  const copyOwn = async () => {
    for (let copied = 1; ; copied++) {
      try {
        const own = ledger.entryAt(vault, nextSeq())
        if (!own || scratch.append(vault, [own]) === 0) return
      } catch (error) {
        if (error instanceof RottenRowError) return
        throw error
      }
      if (copied % entriesPerTurn === 0) await sleep(line.clock, 0, signal)
    }
  }
  for (let sources = [...others]; ; ) {
    await copyOwn()
    const last = lastSound(ledger, vault)
    // One entry at a time, so that the rest is this server's own branch whatever the other holds.
    if (last && scratch.has(vault, last)) break
    const [server] = sources
    if (!server) return false
    const pulling = new Follower(line, scratch, vault).pull(server, { signal, lastSeq: nextSeq() })
    if (!(await pulling.catch(() => false))) sources = sources.slice(1)
  }
  ledger.replace(vault, scratch)
  return true
}
