import { NotFoundError } from '../../../crypto/errors.ts'
import { userIdOf } from '../../../crypto/ids.ts'
import type { Signed, SigningKey } from '../../../crypto/signature.ts'
import { barRecord } from '../../../protocol/log/entry.ts'
import { shortfall } from '../../../protocol/quorum.ts'
import { keptAdmission } from '../../../protocol/recovery/records.ts'
import { type Asker, fetchAccount, nextRank } from './account.ts'

export interface Standing {
  admission: Signed
  generation: number
  /** The user's newest bar: the one to log, if other devices are to be barred. */
  bar: Signed | undefined
}

/**
 * What the root key must certify for a new device. One that bars no others takes the generation of the newest bar
 * and never a time, so that the next bar shuts it out whatever its clock said.
 */
export async function standingFor(
  asker: Asker,
  { rootKey, admission: known }: { rootKey: SigningKey; admission?: Signed | undefined },
  barOtherDevices: boolean,
): Promise<Standing> {
  const user = userIdOf(rootKey.publicKey)
  const account = await fetchAccount(asker, rootKey)
  const admission = known ?? (account.admission && keptAdmission.peek(account.admission.signed).admission)
  if (!admission && account.silent.length > 0) {
    const wanted = 'key servers needed knew the user of this recovery code'
    throw shortfall(asker.directory, { wanted, needed: 1, reached: 0, failures: account.silent })
  }
  if (!admission) {
    throw new NotFoundError(
      `no key server that answered knows ${user}, whose recovery code that is. Is the invitation from the right network?`,
    )
  }
  if (!barOtherDevices) return { admission, generation: account.bar?.rank ?? 0, bar: account.bar?.signed }
  const generation = nextRank(asker, account.bar)
  return { admission, generation, bar: barRecord.sign(rootKey, { user, generation }) }
}
