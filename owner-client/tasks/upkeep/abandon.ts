import { InvalidError, StrewError } from '../../../crypto/errors.ts'
import type { OpenVault } from '../../open-vault.ts'
import { type Approval, approverOf } from './approval.ts'

type Parts = Pick<OpenVault, 'log' | 'rights' | 'keyring'>

/**
 * A writer and storage peers who help them can open an epoch whose codewords never give its key. That looks the same as
 * holders who are away, so every member waits for it. Only the owner can decide that the wait is over.
 */
export async function abandonEpoch(vault: Parts, epoch: number, approval: Approval): Promise<void> {
  await vault.log.sync()
  vault.rights.require('give up an epoch', 'owner')
  const approver = await approverOf(vault, approval)
  if (!approver) throw new InvalidError('giving up an epoch needs the recovery code')
  const key = await vault.keyring.find(epoch).catch((error: unknown) => {
    if (!(error instanceof StrewError)) throw error
  })
  if (key) throw new InvalidError(`epoch ${epoch} opens, so there is nothing to give up`)
  await vault.log.append(() => ({ actions: [{ type: 'abandon', epoch }], approver }))
  await vault.log.publish()
}
