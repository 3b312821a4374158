import type { SegmentId } from '../../../crypto/ids.ts'
import { releasableAtMs } from '../../../protocol/log/segment-rules.ts'
import { isAhead, keepMsAt } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import { segmentsOf } from '../../parts/content.ts'
import { chooseRepacking } from './repacking.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'catalog'>

/** A prune replays the whole log, so it must win this part of the vault's bytes, or of its segments. */
const leastPart = 1 / 20
const leastBytes = 256 * 1024
const leastSegments = 32
/** In a vault of any size. */
const ampleBytes = 2 ** 34

/** Whether a prune is worth its cost. It goes by this device's index, which may be wrong: the prune itself does not. */
export function prunePays({ session, log, catalog }: Parts): boolean {
  const { state } = log
  const nowMs = Math.floor(session.clock.now())
  if (isAhead(state, nowMs)) return false
  const used = catalog.bytesUsedAfter(nowMs - keepMsAt(state, nowMs))
  const usedBytesOf = (id: SegmentId) => used.get(id) ?? 0
  const snapshot = new Set(segmentsOf(catalog.profile.snapshot ?? []))
  const segments = [...log.placements()].filter(({ id, untilMs }) => !snapshot.has(id) && untilMs <= nowMs)
  // One that is condemned and not yet due gains nothing from another prune.
  const dead = segments.filter(
    (one) => !used.has(one.id) && (one.condemnedMs === undefined || releasableAtMs(state, one, nowMs) <= nowMs),
  )
  const { sparse, small } = chooseRepacking(segments, usedBytesOf)
  const wonBytes = [...dead, ...sparse].reduce((sum, { id, size }) => sum + size - usedBytesOf(id), 0)
  const allBytes = segments.reduce((sum, { size }) => sum + size, 0)
  return (
    wonBytes >= Math.min(ampleBytes, Math.max(leastBytes, leastPart * allBytes)) ||
    dead.length + small.length >= Math.max(leastSegments, leastPart * segments.length)
  )
}
