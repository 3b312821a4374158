import { InvalidError, StrewError } from '../crypto/errors.ts'
import { formatDuration } from '../platform/quantities.ts'
import { maxClockSkewMs } from '../protocol/limits.ts'
import type { Entry } from '../protocol/log/entry.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import { applyEntry, type Outcome } from '../protocol/log/rules.ts'
import type { VaultState } from '../protocol/log/state.ts'

/** Whether an entry would do the same if it were dated `nowMs`, so that it ends no delay early. */
function waitsForNothing(ledger: Ledger, before: VaultState, entry: Entry, { state }: Outcome, nowMs: number): boolean {
  try {
    const asOfNow = applyEntry(before, (id) => ledger.segment(before.id, id), entry, nowMs).state
    return asOfNow.keepMs === state.keepMs && asOfNow.retained.length === state.retained.length
  } catch (error) {
    if (error instanceof StrewError) return false
    throw error
  }
}

/**
 * Checks an entry against the log's rules and this server's clock. Delays are counted in entries' times, so a new entry
 * must be dated now. One that is only being finished may be of any age. Where wrong clocks have dated the log into the
 * future, its time stands still there, and delays are counted by this server's clock instead.
 */
export function checkEntry(ledger: Ledger, state: VaultState, entry: Entry, isNew: boolean, nowMs: number): void {
  const outcome = ledger.check(state, entry)
  const { timeMs, approval } = outcome.body
  const aheadMs = timeMs - nowMs
  if (Math.abs(aheadMs) <= maxClockSkewMs || (aheadMs < 0 && !isNew)) return
  if (aheadMs < 0 || (isNew && timeMs > state.head.timeMs)) {
    const minutes = Math.round(Math.abs(aheadMs) / 60_000)
    throw new InvalidError(`the writer's clock is ${minutes} minutes from the key server's. Set it right.`)
  }
  if (approval || waitsForNothing(ledger, state, entry, outcome, nowMs + maxClockSkewMs)) return
  const ahead = formatDuration(Math.ceil(aheadMs / 3_600_000) * 3_600_000)
  throw new InvalidError(
    `a wrong clock has dated the log ${ahead} ahead, and this would end a delay early. Wait, or give the recovery code.`,
  )
}
