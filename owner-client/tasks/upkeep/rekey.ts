import type { SegmentId } from '../../../crypto/ids.ts'
import { latestEpochNumber } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { LocalOptions } from '../local/problems.ts'
import { type Approval, approverOf } from './approval.ts'
import { type Released, releaseUnused } from './release.ts'
import { usedRanges } from './relocate.ts'
import { type RewriteParts, rewrite } from './rewrite.ts'

type Parts = RewriteParts & Pick<OpenVault, 'id' | 'session' | 'epochs' | 'replica'>

export interface RekeyReport extends Released {
  epoch: number
  /** What this run encrypted again. */
  bytes: number
}

/**
 * Encrypts again all the data of earlier epochs, old versions too. The log records the progress, so a run that was
 * cut off is finished by the next. Where no such data is left, it opens a new epoch and encrypts everything again.
 */
export async function rekey(vault: Parts, options: Approval & LocalOptions): Promise<RekeyReport> {
  const approver = await approverOf(vault, options)
  // A rescue can bring back versions whose segments are gone.
  const isOlder = (id: SegmentId, epoch: number) => (vault.log.placement(id)?.epoch ?? epoch) < epoch
  const hasOlder = usedRanges(vault.catalog)
    .keys()
    .some((id) => isOlder(id, latestEpochNumber(vault.log.state)))
  const { number: epoch } = await vault.epochs.writable(!hasOlder)
  const bytes = await rewrite(vault, (id) => isOlder(id, epoch), options)
  return { epoch, bytes, ...(await releaseUnused(vault, approver, options.signal)) }
}
