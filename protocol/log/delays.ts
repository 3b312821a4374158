import { StrewError } from '../../crypto/errors.ts'
import { maxClockSkewMs } from '../limits.ts'
import type { Entry } from './entry.ts'
import type { Ledger } from './ledger.ts'
import { applyEntry, type Outcome } from './rules.ts'
import type { VaultState } from './state.ts'

/** Whether an entry is dated ahead of this clock and owes some of its `outcome` to that, without the root key's approval. */
export function endsDelayEarly(
  ledger: Ledger,
  before: VaultState,
  entry: Entry,
  outcome: Outcome,
  nowMs: number,
): boolean {
  const { body, state } = outcome
  const latestMs = nowMs + maxClockSkewMs
  if (body.timeMs <= latestMs || body.approval) return false
  try {
    const asOfNow = applyEntry(before, (id) => ledger.segment(before.id, id), entry, latestMs).state
    return asOfNow.keepMs !== state.keepMs || asOfNow.retained.length !== state.retained.length
  } catch (error) {
    if (error instanceof StrewError) return true
    throw error
  }
}
