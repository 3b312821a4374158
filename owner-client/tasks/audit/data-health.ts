import { messageOf } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { shapeOf } from '../../../crypto/segment.ts'
import { RefusedPeerError } from '../../../network/rpc.ts'
import { capsuleMargin, type IsSound, type Margin, segmentMargin } from '../../../protocol/audit/margins.ts'
import type { Finding } from '../../../protocol/audit/protocol.ts'
import { holdersOf, type Roll } from '../../../protocol/audit/roll-call.ts'
import type { Placement, VaultState } from '../../../protocol/log/state.ts'
import { nameOf } from '../../../protocol/quorum.ts'
import type { Session } from '../../device/session.ts'
import type { Health } from './health.ts'
import type { LastAudit } from './known-flaws.ts'

/** An audit speaks for a holder that cannot speak for itself for this many times `audit.every`. */
const auditLifePeriods = 2

export interface HolderStatus {
  peer: PeerId
  name: string
  zone: string | null
  state: 'ready' | 'full' | 'draining' | 'refused' | 'unreachable'
  reason: string | null
  pieces: number
  /** Pieces and codewords that are known to be lost, damaged or wrong, and wait for repair. */
  damaged: number
  /** Whether it has held its files against the log. For a release that cannot, whether it was audited lately. */
  checked: boolean
  bytes: number
  freeBytes: number | null
  lastAudit: LastAudit | null
}

export interface Redundancy {
  k: number
  n: number
  segments: number
  /** Segments with fewer than n, and with fewer than k, sound pieces within reach. */
  degraded: number
  unreadable: number
  /** Those of the worst segment. */
  soundPieces: number
  /** How many more storage peers, or whole zones of them, may be lost in the worst case. */
  survivesPeers: number
  survivesZones: number
}

export interface Evidence {
  state: VaultState
  placements: readonly Placement[]
  roll: Roll
  findings: readonly Finding[]
}

export function marginsOf({ state, placements, roll, findings }: Evidence) {
  const flawed = new Set(
    findings.flatMap(({ subject, peer, flaw }) => (flaw === 'untagged' ? [] : `${subject}/${peer}`)),
  )
  const isSound: IsSound = (subject, peer) => {
    const holdings = roll.present.get(peer)
    // A holder that lacks more pieces than it can list vouches for none.
    const isVouchedFor = typeof subject === 'number' || !holdings?.inventory?.more
    return holdings !== undefined && isVouchedFor && !flawed.has(`${subject}/${peer}`)
  }
  return {
    segments: placements.map((segment) => segmentMargin(state, segment, isSound)),
    capsules: state.epochs.map((epoch) => capsuleMargin(state, epoch, isSound)),
  }
}

/** How many zones may go, the fullest first, before more than `spare` holders have. */
function zonesSurvived(zones: readonly string[], spare: number): number {
  const sizes = [...Map.groupBy(zones, (zone) => zone).values()].map(({ length }) => length).sort((a, b) => b - a)
  let lost = 0
  const fatal = sizes.findIndex((size) => {
    lost += size
    return lost > spare
  })
  return Math.max(0, fatal)
}

function holderStatuses(session: Session, evidence: Evidence, audits: ReadonlyMap<PeerId, LastAudit>): HolderStatus[] {
  const { state, placements, roll, findings } = evidence
  const { directory, clock, timings } = session
  const pieces = placements.flatMap((segment) => segment.holders.map(({ peer }) => ({ peer, segment })))
  const piecesOf = Map.groupBy(pieces, ({ peer }) => peer)
  const statuses = [...holdersOf(state, placements)].map((peer): HolderStatus => {
    const known = directory.known(peer)
    const own = piecesOf.get(peer) ?? []
    const holdings = roll.present.get(peer)
    const error = roll.absent.get(peer)
    const lastAudit = audits.get(peer) ?? null
    const isAudited = lastAudit !== null && clock.now() - lastAudit.atMs <= auditLifePeriods * timings().auditEveryMs
    const isFull = holdings?.inventory?.full ?? known?.state === 'full'
    const whenAbsent = error instanceof RefusedPeerError ? 'refused' : 'unreachable'
    const whenPresent = holdings?.draining ? 'draining' : isFull ? 'full' : 'ready'
    return {
      peer,
      name: nameOf(directory, peer),
      zone: known?.zone ?? null,
      state: holdings ? whenPresent : whenAbsent,
      reason: holdings ? null : messageOf(error),
      pieces: own.length,
      damaged: new Set(findings.filter((finding) => finding.peer === peer).map(({ subject }) => subject)).size,
      checked: holdings !== undefined && (holdings.inventory !== undefined || isAudited),
      bytes: own.reduce((sum, { segment }) => sum + shapeOf(segment).pieceBytes, 0),
      freeBytes: holdings && known ? known.freeBytes : null,
      lastAudit,
    }
  })
  return statuses.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
}

/** The pieces' and the codewords' parts of a vault's status. */
export function dataHealth(session: Session, evidence: Evidence, audits: ReadonlyMap<PeerId, LastAudit>) {
  const { k, n } = evidence.state.settings
  const { segments, capsules } = marginsOf(evidence)
  const margins = [...segments, ...capsules]
  const peers = holderStatuses(session, evidence, audits)
  const checked = new Set(peers.flatMap(({ peer, checked }) => (checked ? peer : [])))
  const least = (some: readonly Margin[], most: number, of: (margin: Margin) => number) =>
    some.reduce((lowest, margin) => Math.min(lowest, of(margin)), most)
  const spareOf = (some: readonly Margin[], most: number) => least(some, most, ({ spare }) => spare)
  const healthOf = (some: readonly Margin[]): Health => {
    if (spareOf(some, 0) < 0) return 'unreadable'
    return some.every(({ isWhole, sound }) => isWhole && sound.every((peer) => checked.has(peer)))
      ? 'healthy'
      : 'degraded'
  }
  const zoneOf = (peer: PeerId) => session.directory.known(peer)?.zone ?? peer
  const redundancy: Redundancy = {
    ...{ k, n, segments: segments.length },
    degraded: segments.filter(({ spare, fullSpare }) => spare < fullSpare).length,
    unreadable: segments.filter(({ spare }) => spare < 0).length,
    soundPieces: least(segments, n, ({ sound }) => sound.length),
    survivesPeers: Math.max(0, spareOf(margins, n - k)),
    survivesZones: least(margins, n - k, ({ sound, spare }) => zonesSurvived(sound.map(zoneOf), spare)),
  }
  const spareCodewords = spareOf(capsules, n)
  return { pieces: healthOf(segments), codewords: healthOf(capsules), spareCodewords, redundancy, peers, margins }
}
