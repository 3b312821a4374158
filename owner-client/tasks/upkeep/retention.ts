import { ConflictError, InvalidError } from '../../../crypto/errors.ts'
import { isFolder } from '../../files/trees.ts'
import type { OpenVault } from '../../open-vault.ts'
import { announce } from '../announce.ts'
import { type Approval, approverOf } from './approval.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'catalog' | 'naming' | 'rights' | 'replica'>

export function checkKeep(keepMs: number): void {
  if (!Number.isSafeInteger(keepMs) || keepMs < 0) throw new InvalidError(`versions cannot be kept for ${keepMs} ms`)
}

/** Sets how long old versions stay. Returns the time from which that holds, if it is not at once. */
export async function setKeep(vault: Parts, keepMs: number, approval: Approval): Promise<number | undefined> {
  checkKeep(keepMs)
  const approver = await approverOf(vault, approval)
  await vault.log.append(() => ({ actions: [{ type: 'keep', keepMs }], approver }))
  return vault.log.state.shorterKeep?.fromMs
}

export interface RemoveOptions extends Approval {
  /** Refuse, with ConflictError, while the vault has a file. Old versions do not count. */
  ifEmpty?: boolean | undefined
}

/** Removes a vault. Returns the time at which its data is freed, if that is not at once. */
export async function removeVault(vault: Parts, options: RemoveOptions): Promise<number | undefined> {
  vault.rights.require('remove the vault', 'owner')
  const approver = await approverOf(vault, options)
  await vault.log.append(async ({ removal }, timeMs) => {
    if (removal?.purged) return undefined
    if (removal && removal.purgeAtMs <= timeMs) return { actions: [{ type: 'purge' }] }
    if (options.ifEmpty) await vault.replica.readEntries()
    if (options.ifEmpty && (vault.catalog.fileCount > 0 || isFolder(vault.catalog, '')))
      throw new ConflictError(`the vault "${vault.naming.name}" is not empty`)
    return removal && !approver ? undefined : { actions: [{ type: 'remove' }], approver }
  })
  await announce(vault)
  const { removal } = vault.log.state
  return removal?.purged ? undefined : removal?.purgeAtMs
}

export async function restoreVault(vault: Parts): Promise<void> {
  await vault.log.append(({ removal }) => (removal ? { actions: [{ type: 'restore' }] } : undefined))
  await vault.log.publish()
}
