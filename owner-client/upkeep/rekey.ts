import { latestEpochNumber } from '../../network/log/state.ts'
import { sizeOf } from '../content.ts'
import { writableEpoch } from '../keys/new-epoch.ts'
import type { LocalOptions } from '../local/problems.ts'
import type { OpenVault } from '../open-vault.ts'
import { type Approval, approverOf } from './approval.ts'
import { writeCheckpoint } from './checkpoint.ts'
import { type Released, releaseUnused } from './release.ts'
import { relocate, usedRanges } from './relocate.ts'

export interface RekeyReport extends Released {
  epoch: number
  /** What this run encrypted again. */
  bytes: number
}

/**
 * Encrypts again all the data of earlier epochs, old versions too. The log records the progress, so a run that was
 * cut off is finished by the next. Where no such data is left, it opens a new epoch and encrypts everything again.
 */
export async function rekey(vault: OpenVault, options: Approval & LocalOptions): Promise<RekeyReport> {
  await vault.sync()
  vault.require('rekey', 'owner')
  const approver = await approverOf(vault, options)
  const before = (epoch: number) =>
    [...usedRanges(vault.catalog)].filter(([id]) => vault.placement(id).epoch < epoch).map(([, ranges]) => ranges)
  const { number: epoch } = await writableEpoch(vault, before(latestEpochNumber(vault.state)).length === 0)

  let bytes = 0
  // A writer who copies an old file meanwhile brings its segments back into use, so look again until none is.
  for (let old = before(epoch); old.length > 0; old = before(epoch)) {
    options.onTotal?.(sizeOf(old.flat()))
    await relocate(vault, old, options)
    bytes += sizeOf(old.flat())
  }
  if (vault.catalog.profile.snapshot?.some(({ segment }) => vault.placement(segment).epoch < epoch)) {
    await writeCheckpoint(vault, options.signal)
  }
  return { epoch, bytes, ...(await releaseUnused(vault, approver, options.signal)) }
}
