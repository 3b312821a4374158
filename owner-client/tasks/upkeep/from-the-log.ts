import { ForkError } from '../../../protocol/log/forks.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'id' | 'log' | 'replica' | 'rights' | 'scratch'>

/**
 * Runs the owner's work on a copy of the vault that was just verified from the log's first entry. What gives up data
 * takes no word from this device's index, or from a checkpoint that was made from one.
 */
export async function fromTheLog<T>(vault: Parts, act: string, work: (verified: OpenVault) => Promise<T>): Promise<T> {
  const { head } = await vault.replica.sync()
  vault.rights.require(act, 'owner')
  using verified = vault.scratch()
  try {
    await verified.replica.sync()
    if (!verified.log.ledger.has(vault.id, head)) {
      // Unless this device started from a forged checkpoint, the key servers have shown it two histories.
      await vault.replica.distrustCheckpoint()
      const { head: now } = await vault.replica.sync()
      await verified.replica.sync()
      if (!verified.log.ledger.has(vault.id, now))
        throw new ForkError(vault.id, `has forked: the key servers have another history up to entry ${now.seq}`, 0)
    }
    const result = await work(verified)
    await verified.log.flush()
    await vault.replica.sync()
    return result
  } finally {
    await verified.log.flush()
  }
}
