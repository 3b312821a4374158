import type { SegmentId } from '../../../crypto/ids.ts'
import { latestEpochNumber } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import { sizeOf } from '../../parts/content.ts'
import type { LocalOptions } from '../local/problems.ts'
import { type Approval, approverOf } from './approval.ts'
import { type Released, releaseUnused } from './release.ts'
import { relocate, usedRanges } from './relocate.ts'

type Parts = Pick<
  OpenVault,
  | 'id'
  | 'session'
  | 'log'
  | 'catalog'
  | 'rights'
  | 'epochs'
  | 'downloader'
  | 'replica'
  | 'committer'
  | 'startUpload'
  | 'checkpoints'
>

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
  const before = (epoch: number) =>
    [...usedRanges(vault.catalog)].filter(([id]) => isOlder(id, epoch)).map(([, ranges]) => ranges)
  const { number: epoch } = await vault.epochs.writable(before(latestEpochNumber(vault.log.state)).length === 0)

  let bytes = 0
  // A writer who copies an old file meanwhile brings its segments back into use, so look again until none is.
  for (let old = before(epoch); old.length > 0; old = before(epoch)) {
    options.onTotal?.(sizeOf(old.flat()))
    await relocate(vault, old, options)
    bytes += sizeOf(old.flat())
  }
  if (vault.catalog.profile.snapshot?.some(({ segment }) => isOlder(segment, epoch))) {
    await vault.checkpoints.write(options.signal)
  }
  return { epoch, bytes, ...(await releaseUnused(vault, approver, options.signal)) }
}
