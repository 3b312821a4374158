import * as z from 'zod'
import { DamagedError } from '../../crypto/errors.ts'
import { rootKeyOfUser, vaultIdSchema } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord } from '../../crypto/signature.ts'
import type { VaultState } from './state.ts'

/** A key server obeys a ruling for this long, which is enough to verify a long log again. */
export const maxRulingAgeMs = 3_600_000

const rulingSchema = z.object({
  vault: vaultIdSchema,
  /** The vault's true log is the one whose entry `seq` has this hash. */
  seq: count,
  hash: digest,
  /** Above that of any earlier ruling, and no less than the time of any entry that this one sets aside. */
  serial: count,
  madeMs: count,
})

/**
 * The word of the owner's root key on which branch of a fork counts. It stands beside the log and not in it, so hosts
 * that are on that branch need not know of it.
 */
export type Ruling = z.infer<typeof rulingSchema> & { signed: Signed }

export const rulingRecord = new SignedRecord('log ruling', rulingSchema)

export function openRuling(signed: Signed, { id, owner }: Pick<VaultState, 'id' | 'owner'>): Ruling {
  try {
    const ruling = rulingRecord.open(signed, rootKeyOfUser(owner))
    if (ruling.vault === id) return { ...ruling, signed }
  } catch {
    // That says nothing of the caller's own rights.
  }
  throw new DamagedError("it shows a ruling that the vault's owner did not sign")
}
