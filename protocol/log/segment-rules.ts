import type { SegmentId } from '../../crypto/ids.ts'
import { maxLeaseMs, safetyDelayMs } from '../limits.ts'
import { writeQuorum } from '../placement.ts'
import { allow, areDistinct, type Draft, ensure } from './draft.ts'
import type { ActionOf, Holder, Receipt, Segment, Tagged } from './entry.ts'
import { isReceipt } from './receipts.ts'
import { keepMsAt, latestEpochNumber, type Placement, piecesWanted, type VaultState } from './state.ts'

function placed(draft: Draft, id: SegmentId): Placement {
  const found = draft.segment(id)
  ensure(found && found.status !== 'gone', `segment ${id} was released, or never stored`)
  return found
}

function holdersWith(draft: Draft, segment: Segment, revision: number, kept: Holder[], added: Receipt[]): Holder[] {
  const holders = [...kept, ...added.map(({ peer, point }) => ({ peer, point }))]
  ensure(holders.length <= piecesWanted(draft.state, segment), 'a segment has at most n pieces')
  ensure(areDistinct(holders.map(({ peer }) => peer)), 'a peer holds at most one piece of a segment')
  ensure(areDistinct(holders.map(({ point }) => point)), 'the rows of a segment differ')
  for (const receipt of added)
    ensure(isReceipt(receipt, draft.state.id, segment, revision), 'each holder signs a receipt')
  return holders
}

function withTags(draft: Draft, holders: Placement['holders'], tagged: Tagged | undefined): Placement['holders'] {
  if (!tagged) return holders
  ensure(draft.state.settings.publicAudit, 'only a vault with public audits has tags')
  return holders.map((holder) => (tagged.peers.includes(holder.peer) ? { ...holder, tagKey: tagged.key } : holder))
}

function leaseEnd(draft: Draft, leaseMs: number): number {
  ensure(leaseMs <= maxLeaseMs, 'a lease lasts at most 30 days')
  return draft.timeMs + leaseMs
}

export function store(draft: Draft, { stored, leaseMs }: ActionOf<'store'>): void {
  allow(draft, 'write', 'owner', 'writer')
  const { state, seq, timeMs } = draft
  for (const { segment, receipts, tagged } of stored) {
    ensure(state.epochOpen && segment.epoch === latestEpochNumber(state), 'nothing is added to a closed epoch')
    ensure(!draft.segment(segment.id), `segment ${segment.id} is stored once`)
    ensure(segment.k === state.settings.k, "a segment uses the vault's code")
    ensure(receipts.length >= writeQuorum(state.settings), 'a segment has enough holders')
    const holders = withTags(draft, holdersWith(draft, segment, 0, [], receipts), tagged)
    const lease = { sinceMs: timeMs, untilMs: leaseEnd(draft, leaseMs) }
    draft.changed.set(segment.id, { ...segment, status: 'pending', ...lease, seq, revision: 1, holders })
    state.segmentCount++
  }
}

export function renew(draft: Draft, { segments, leaseMs }: ActionOf<'renew'>): void {
  allow(draft, 'write', 'owner', 'writer')
  for (const id of segments) {
    const segment = placed(draft, id)
    draft.changed.set(id, { ...segment, untilMs: Math.max(segment.untilMs, leaseEnd(draft, leaseMs)) })
  }
}

export function refer(draft: Draft, { segments }: ActionOf<'refer'>): void {
  allow(draft, 'write', 'owner', 'writer')
  for (const id of segments) {
    const segment = placed(draft, id)
    const untilMs = segment.status === 'pending' ? 0 : segment.untilMs
    if (segment.status === 'live') continue
    draft.changed.set(id, { ...segment, status: 'live', sinceMs: draft.timeMs, untilMs, condemnedMs: undefined })
  }
}

export function retire(draft: Draft, { segments }: ActionOf<'retire'>): void {
  allow(draft, 'write', 'owner', 'writer')
  for (const id of segments) {
    const segment = placed(draft, id)
    if (segment.status === 'live') draft.changed.set(id, { ...segment, status: 'retired', sinceMs: draft.timeMs })
  }
}

export function condemn(draft: Draft, { segments }: ActionOf<'condemn'>): void {
  allow(draft, 'release segments', 'owner')
  for (const id of segments) {
    const segment = placed(draft, id)
    if (segment.status === 'retired')
      draft.changed.set(id, { ...segment, condemnedMs: segment.condemnedMs ?? draft.timeMs })
  }
}

/**
 * Peers cannot see which files use a segment, so they cannot tell a fair release from a thief's. They can insist that
 * it has been retired for the vault's `keep`, so that its versions have expired, or condemned for the safety delay.
 */
export function releasableAtMs(state: VaultState, segment: Placement, timeMs: number): number {
  const { sinceMs, condemnedMs = Number.POSITIVE_INFINITY } = segment
  return Math.min(sinceMs + keepMsAt(state, timeMs), condemnedMs + safetyDelayMs)
}

function drop(draft: Draft, id: SegmentId): void {
  const before = draft.segment(id)
  if (before && before.status !== 'gone') draft.state.segmentCount--
  draft.changed.set(id, { id, status: 'gone' })
}

export function release(draft: Draft, { segments }: ActionOf<'release'>): void {
  allow(draft, 'release segments', 'owner')
  for (const id of segments) {
    const segment = placed(draft, id)
    ensure(segment.status === 'retired', 'only a retired segment is released')
    const due = releasableAtMs(draft.state, segment, draft.timeMs) <= draft.timeMs
    ensure(due || draft.approved, 'a retired segment waits before it is released')
    drop(draft, id)
  }
}

export function voidUploads(draft: Draft, { segments }: ActionOf<'void'>): void {
  allow(draft, 'void uploads', 'owner', 'auditor')
  for (const id of segments) {
    const segment = draft.segment(id)
    const abandoned = !segment || (segment.status === 'pending' && segment.untilMs <= draft.timeMs)
    ensure(abandoned, 'only an upload whose lease ran out is voided')
    drop(draft, id)
  }
}

export function move(draft: Draft, { segment: id, drop: dropped, add }: ActionOf<'move'>): void {
  allow(draft, 'move pieces', 'owner', 'auditor')
  const segment = placed(draft, id)
  const kept = segment.holders.filter(({ peer }) => !dropped.includes(peer))
  const holders = holdersWith(draft, segment, segment.revision, kept, add)
  ensure(holders.length >= segment.holders.length, 'a move leaves no fewer pieces')
  draft.changed.set(id, { ...segment, holders, revision: segment.revision + 1 })
}

export function tag(draft: Draft, { segment: id, tagged }: ActionOf<'tag'>): void {
  allow(draft, 'tag pieces again', 'owner', 'auditor')
  const segment = placed(draft, id)
  draft.changed.set(id, { ...segment, holders: withTags(draft, segment.holders, tagged) })
}
