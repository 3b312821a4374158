import { present } from '../crypto/errors.ts'
import { type Committee, entryRecord } from '../protocol/log/entry.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import type { VaultState } from '../protocol/log/state.ts'

export const publicKeyOf = (committee: Committee): Uint8Array => present(committee.commitments[0])

/** A threshold key's time in a vault's log. A thief can give one key several. */
export interface LoggedKey {
  committee: Committee
  isCurrent: boolean
  retainedUntilMs: number
}

/** Every threshold key that a vault has had, oldest first. */
export function loggedKeys(ledger: Ledger, { id, committee, handovers, retained, removal }: VaultState): LoggedKey[] {
  const replaced = handovers.flatMap((endSeq, i) => {
    const began = ledger.entryAt(id, handovers[i - 1] ?? 0)
    const retainedUntilMs = removal?.purged ? 0 : (retained.find(({ seq }) => seq === endSeq)?.untilMs ?? 0)
    return (began ? entryRecord.peek(began.entry.signed).actions : [])
      .flatMap((action) => ('committee' in action ? (action.committee ?? []) : []))
      .map((committee) => ({ committee, isCurrent: false, retainedUntilMs }))
  })
  return [...replaced, { committee, isCurrent: !removal?.purged, retainedUntilMs: 0 }]
}
