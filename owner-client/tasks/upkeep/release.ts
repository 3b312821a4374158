import type { SegmentId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { sleep } from '../../../platform/clock.ts'
import type { Action } from '../../../protocol/log/entry.ts'
import { releasableAtMs } from '../../../protocol/log/segment-rules.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import { segmentsOf } from '../../parts/content.ts'
import { announce, holdersOf } from '../announce.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'catalog' | 'replica'>

const maxSegmentsPerEntry = 50_000
/** A release that falls due this soon is waited for, instead of being left to the next prune. */
const maxWaitMs = 10_000

export interface Released {
  /** The data in the segments that were given up. Peers free n/k times that. */
  freedBytes: number
  /** The data in segments that nothing uses, and that must wait before they can go. */
  waitingBytes: number
  /** When the last of those can. */
  waitingUntilMs: number | undefined
}

/** What to do with each segment, from the catalog as it stands just before the entry. */
function survey(vault: Parts, state: VaultState, timeMs: number, approved: boolean) {
  const { catalog, session } = vault
  const snapshot = new Set(segmentsOf(catalog.profile.snapshot ?? []))
  const ids = {
    refer: [] as SegmentId[],
    retire: [] as SegmentId[],
    condemn: [] as SegmentId[],
    release: [] as SegmentId[],
    void: [] as SegmentId[],
  }
  const tally: Released = { freedBytes: 0, waitingBytes: 0, waitingUntilMs: undefined }
  let named = 0
  for (const segment of session.ledger.placements(vault.id)) {
    const { id, status, size } = segment
    const note = (type: keyof typeof ids) => {
      ids[type].push(id)
      named++
    }
    if (named >= maxSegmentsPerEntry) break
    if (status === 'pending') {
      if (segment.untilMs > timeMs) continue
      note('void')
      tally.freedBytes += size
      continue
    }
    const isCurrent = snapshot.has(id) || catalog.currentUses(id) > 0
    const isUsed = isCurrent || catalog.usedBytes(id) > 0
    // Only a thief condemns what is used, and a reference takes that back.
    const revives = status === 'retired' && (isCurrent || (isUsed && segment.condemnedMs !== undefined))
    if (revives) note('refer')
    if (!isCurrent && (revives || status === 'live')) note('retire')
    // A lease on it means that an upload in parts counts on its bytes.
    if (isUsed || segment.untilMs > timeMs) continue
    const sinceMs = status === 'live' ? timeMs : segment.sinceMs
    const dueMs = releasableAtMs(state, { ...segment, sinceMs, condemnedMs: segment.condemnedMs ?? timeMs }, timeMs)
    if (approved || dueMs <= timeMs) {
      note('release')
      tally.freedBytes += size
    } else {
      if (segment.condemnedMs === undefined) note('condemn')
      tally.waitingBytes += size
      tally.waitingUntilMs = Math.max(tally.waitingUntilMs ?? 0, dueMs)
    }
  }
  const actions = (['refer', 'retire', 'condemn', 'release', 'void'] as const).map(
    (type) => ({ type, segments: ids[type] }) satisfies Action,
  )
  return { actions: actions.filter(({ segments }) => segments.length > 0), tally }
}

/** Brings each segment's status in line with the catalog, and gives up none. */
export async function correctStatuses(vault: Parts, signal?: AbortSignal): Promise<void> {
  const propose = async (state: VaultState, timeMs: number) => {
    await vault.replica.readEntries()
    const actions = survey(vault, state, timeMs, false).actions.filter(
      ({ type }) => type === 'refer' || type === 'retire',
    )
    return actions.length > 0 ? { actions } : undefined
  }
  while ((await vault.log.append(propose, signal)) !== undefined);
}

/**
 * Releases the segments that no kept version uses, and has the peers free them. Each entry is drawn up against the
 * one before it, so a writer who names a segment first keeps it, and one who comes later is told that it is gone.
 */
export async function releaseUnused(
  vault: Parts,
  approver: SigningKey | undefined,
  signal?: AbortSignal,
): Promise<Released> {
  const { clock } = vault.session
  const holders = holdersOf(vault)
  let freedBytes = 0
  for (let waited = false; ; ) {
    let tally: Released = { freedBytes: 0, waitingBytes: 0, waitingUntilMs: undefined }
    const seq = await vault.log.append(async (state, timeMs) => {
      await vault.replica.readEntries()
      const found = survey(vault, state, timeMs, approver !== undefined)
      tally = found.tally
      return found.actions.length > 0 ? { actions: found.actions, approver } : undefined
    }, signal)
    freedBytes += tally.freedBytes
    if (seq !== undefined && tally.freedBytes > 0) continue
    const waitMs = (tally.waitingUntilMs ?? Number.POSITIVE_INFINITY) - clock.now()
    if (waited || waitMs > maxWaitMs) {
      await announce(vault, holders)
      return { ...tally, freedBytes }
    }
    waited = true
    await sleep(clock, Math.max(0, waitMs) + 1, signal)
  }
}
