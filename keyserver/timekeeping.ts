import { InvalidError } from '../crypto/errors.ts'
import { formatDuration } from '../platform/quantities.ts'
import { maxClockSkewMs } from '../protocol/limits.ts'
import { endsDelayEarly } from '../protocol/log/delays.ts'
import type { Entry } from '../protocol/log/entry.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import type { VaultState } from '../protocol/log/state.ts'

/**
 * Checks an entry against the log's rules and this server's clock. Delays are counted in entries' times, so a new entry
 * must be dated now. One that is only being finished may be of any age. Where wrong clocks have dated the log into the
 * future, its time stands still there, and delays are counted by this server's clock instead.
 */
export function checkEntry(ledger: Ledger, state: VaultState, entry: Entry, isNew: boolean, nowMs: number): void {
  const outcome = ledger.check(state, entry)
  const { timeMs } = outcome.body
  const aheadMs = timeMs - nowMs
  if (Math.abs(aheadMs) <= maxClockSkewMs || (aheadMs < 0 && !isNew)) return
  if (aheadMs < 0 || (isNew && timeMs > state.head.timeMs)) {
    const minutes = Math.round(Math.abs(aheadMs) / 60_000)
    throw new InvalidError(`the writer's clock is ${minutes} minutes from the key server's. Set it right.`)
  }
  if (!endsDelayEarly(ledger, state, entry, outcome, nowMs)) return
  const ahead = formatDuration(Math.ceil(aheadMs / 3_600_000) * 3_600_000)
  throw new InvalidError(
    `a wrong clock has dated the log ${ahead} ahead, and this would end a delay early. Wait, or give the recovery code.`,
  )
}
