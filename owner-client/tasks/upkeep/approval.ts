import { DeniedError } from '../../../crypto/errors.ts'
import { userIdOf } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'log'>

export interface Approval {
  /** The owner's recovery code lifts the 7-day delay that guards history against a stolen device. It is not stored. */
  recoveryCode?: string | undefined
}

export async function approverOf(vault: Parts, { recoveryCode }: Approval): Promise<SigningKey | undefined> {
  if (recoveryCode === undefined) return undefined
  const { rootKeyOf } = await import('../../../crypto/recovery/code.ts')
  const rootKey = rootKeyOf(recoveryCode)
  if (userIdOf(rootKey.publicKey) !== vault.log.state.owner)
    throw new DeniedError("the recovery code is not that of the vault's owner")
  return rootKey
}
