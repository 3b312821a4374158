import { concat } from 'uint8arrays/concat'
import { present } from '../crypto/errors.ts'
import { type Committee, entryRecord, type Seated } from '../protocol/log/entry.ts'
import { committeeIn } from '../protocol/log/heal-rules.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import type { VaultState } from '../protocol/log/state.ts'

export const publicKeyOf = (committee: Pick<Committee, 'commitments'>): Uint8Array => present(committee.commitments[0])

/** Names a server's share: by the key, and then by the generation unless the owner dealt it. */
export const shareIdOf = (committee: Omit<Seated, 'servers'>): Uint8Array =>
  concat([publicKeyOf(committee), committee.generation ?? new Uint8Array(0)])

/** The time in a vault's log of one generation of shares. A thief can give one several. */
export interface LoggedKey {
  committee: Seated
  isCurrent: boolean
  retainedUntilMs: number
}

/** Every generation of shares that a vault has had, oldest first. */
export function loggedKeys(ledger: Ledger, { id, committee, handovers, retained, removal }: VaultState): LoggedKey[] {
  const replaced = handovers.flatMap((endSeq, i) => {
    const began = ledger.entryAt(id, handovers[i - 1] ?? 0)
    const retainedUntilMs = removal?.purged ? 0 : (retained.find(({ seq }) => seq === endSeq)?.untilMs ?? 0)
    return (began ? entryRecord.peek(began.entry.signed).actions : [])
      .flatMap((action) => committeeIn(id, action) ?? [])
      .map((committee) => ({ committee, isCurrent: false, retainedUntilMs }))
  })
  return [...replaced, { committee, isCurrent: !removal?.purged, retainedUntilMs: 0 }]
}
