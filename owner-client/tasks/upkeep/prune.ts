import { messageOf, present, StrewError } from '../../../crypto/errors.ts'
import { fullKeyServerNotice } from '../../../protocol/keys/protocol.ts'
import { isAhead, keepMsAt, type Placement } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import { type Extent, sizeOf } from '../../parts/content.ts'
import { voidAbandoned } from '../audit/audit.ts'
import type { LocalOptions } from '../local/problems.ts'
import { type Approval, approverOf } from './approval.ts'
import { type Released, releaseUnused } from './release.ts'
import { relocate, usedRanges } from './relocate.ts'
import { chooseRepacking } from './repacking.ts'

type Parts = Pick<
  OpenVault,
  | 'id'
  | 'session'
  | 'log'
  | 'catalog'
  | 'warn'
  | 'rights'
  | 'downloader'
  | 'replica'
  | 'committer'
  | 'startUpload'
  | 'checkpoints'
>

const leastForgotten = 1000

export interface PruneReport extends Released {
  /** Old versions and deletions that were forgotten. */
  versions: number
  /** Live data that was copied out of segments which were mostly dead. */
  repackedBytes: number
  /** Small segments whose data was copied into larger ones. */
  mergedSegments: number
}

async function forgetOldVersions(vault: Parts, signal?: AbortSignal): Promise<number> {
  let expired = 0
  await vault.committer.writeEntry(undefined, signal, (state, timeMs) => {
    // Every device counts from the entry's time, and so would forget versions early.
    if (isAhead(state, vault.session.clock.now())) return undefined
    expired = vault.catalog.countEndedBy(timeMs - keepMsAt(state, timeMs))
    return expired > 0 ? { actions: [], changes: { expire: true } } : undefined
  })
  return expired
}

/** Merging frees nothing, so a vault that has no room or no quota for it is pruned all the same. */
async function merge(vault: Parts, small: readonly Extent[][], options: LocalOptions): Promise<number> {
  try {
    await relocate(vault, small, options)
    return small.length
  } catch (error) {
    if (options.signal?.aborted || !(error instanceof StrewError)) throw error
    vault.warn(`small segments are left for a later prune to merge: ${error.message}`)
    return 0
  }
}

/** Forgets the versions that are past the vault's `keep`, repacks what is mostly dead or small, and frees the rest. */
export async function prune(vault: Parts, options: Approval & LocalOptions): Promise<PruneReport> {
  const { signal } = options
  const approver = await approverOf(vault, options)
  if (isAhead(vault.log.state, vault.session.clock.now()))
    vault.warn(
      `a wrong clock has dated the log ahead, so no version expires before ${new Date(vault.log.state.head.timeMs).toISOString()}`,
    )
  const versions = await forgetOldVersions(vault, signal)
  // Free first: on peers that are full, that makes the room which repacking needs.
  const first = await releaseUnused(vault, approver, signal)
  await voidAbandoned(vault, signal)

  const used = usedRanges(vault.catalog)
  const repacking = chooseRepacking(vault.log.placements(), (id) => sizeOf(used.get(id) ?? []))
  const rangesOf = (segments: readonly Placement[]) => segments.map(({ id }) => present(used.get(id)))
  const [sparse, small] = [rangesOf(repacking.sparse), rangesOf(repacking.small)]
  const repackedBytes = sizeOf(sparse.flat())
  // A new device would otherwise load, or replay, the versions that were just forgotten.
  const isStale = vault.checkpoints.isDue || versions >= Math.max(leastForgotten, vault.catalog.fileCount / 4)
  const unpacked = { versions, repackedBytes: 0, mergedSegments: 0, ...first }
  if (sparse.length + small.length === 0 && !isStale) return unpacked
  options.onTotal?.(repackedBytes + sizeOf(small.flat()))
  let mergedSegments: number
  try {
    await relocate(vault, sparse, options)
    mergedSegments = await merge(vault, small, options)
    if (isStale) await vault.checkpoints.write(signal)
  } catch (error) {
    if (!messageOf(error).includes(fullKeyServerNotice)) throw error
    vault.warn(`repacking waits until the key servers have room: ${messageOf(error)}`)
    return unpacked
  }
  const second = await releaseUnused(vault, approver, signal)
  return { versions, repackedBytes, mergedSegments, ...second, freedBytes: first.freedBytes + second.freedBytes }
}
