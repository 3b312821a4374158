import type { SegmentId } from '../../../crypto/ids.ts'
import type { OpenVault } from '../../open-vault.ts'
import { sizeOf } from '../../parts/content.ts'
import type { LocalOptions } from '../local/problems.ts'
import { relocate, usedRanges } from './relocate.ts'

export type RewriteParts = Pick<
  OpenVault,
  'log' | 'catalog' | 'downloader' | 'committer' | 'startUpload' | 'checkpoints'
>

/** Stores again all that is used of the outdated segments, old versions and the snapshot too. Returns the bytes. */
export async function rewrite(vault: RewriteParts, isOutdated: (id: SegmentId) => boolean, options: LocalOptions) {
  const left = () => [...usedRanges(vault.catalog)].filter(([id]) => isOutdated(id)).map(([, ranges]) => ranges)
  let bytes = 0
  // A writer who copies an old file meanwhile brings its segments back into use, so look again until none is.
  for (let old = left(); old.length > 0; old = left()) {
    options.onTotal?.(sizeOf(old.flat()))
    await relocate(vault, old, options)
    bytes += sizeOf(old.flat())
  }
  if (vault.catalog.profile.snapshot?.some(({ segment }) => isOutdated(segment)))
    await vault.checkpoints.write(options.signal)
  return bytes
}
