import { DeniedError } from '../../crypto/errors.ts'
import { userIdOf } from '../../crypto/ids.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import { type Clock, systemClock } from '../../platform/clock.ts'
import { admission } from '../membership/admission.ts'
import type { Invitation } from '../membership/invitation.ts'
import { openFromAuthority, openPolicy } from '../membership/policy.ts'
import type { Welcome } from './messages.ts'
import { visitAuthority } from './visit.ts'

/**
 * Trades an invitation for the user's signed admission and the current policy, both checked. The same root key may
 * ask again, so a crash loses nothing. Any other gets DeniedError.
 */
export async function redeemInvitation(
  { network: { authorityKey }, authorityAddresses, token, secret }: Invitation,
  rootKey: SigningKey,
  signal?: AbortSignal,
  clock: Clock = systemClock,
): Promise<Welcome> {
  const user = userIdOf(rootKey.publicKey)
  const visit = { contact: { authorityKey, authorityAddresses }, identity: rootKey, clock, signal }
  const welcome = await visitAuthority(visit, (desk) => desk.redeem({ token, secret }))
  openPolicy(welcome.policy, authorityKey)
  if (openFromAuthority(admission, welcome.admission, authorityKey, 'the admission').user !== user) {
    throw new DeniedError('the authority admitted another user than the one who asked')
  }
  return welcome
}
