import type { PeerId } from '../../crypto/ids.ts'
import { forEach } from '../../platform/turns.ts'
import type { Epoch, Placement } from '../log/state.ts'
import { examineCodewords } from './codeword-audit.ts'
import type { Finding, Subject } from './protocol.ts'
import type { Roll } from './roll-call.ts'
import { type Examination, examineSegment } from './segment-audit.ts'
import { examineShares, failedShares, type ShareVerdict } from './share-audit.ts'
import { holds, type Verifier } from './verifier.ts'

const segmentsAtOnce = 4

export interface AuditOrder {
  roll: Roll
  segments: readonly Placement[]
  epochs: readonly Epoch[]
  /** Checks every byte instead of a sample. It fetches the ciphertext once. */
  whole?: boolean | undefined
  onAudited?: ((subject: Subject) => void) | undefined
}

export interface AuditResult {
  /** For each peer that was judged, how many of its pieces and codewords. */
  checked: Map<PeerId, number>
  checkedPieces: number
  findings: Finding[]
  /** Peers that were present at the roll call, and then left a challenge unanswered. */
  silent: Map<PeerId, unknown>
  unreadable: Subject[]
  /** Of each key server. They are not recorded, since no repair can act on them. */
  shares: Map<PeerId, ShareVerdict>
}

/** Audits pieces, codewords and shares, and leaves the findings in the verifier's records for repair. */
export async function audit(verifier: Verifier, order: AuditOrder): Promise<AuditResult> {
  const { log, records, place } = verifier
  const result: AuditResult = {
    checked: new Map(),
    checkedPieces: 0,
    findings: [],
    silent: new Map(),
    unreadable: [],
    shares: new Map(),
  }
  const before = log.state
  const proving = examineShares(place, before, verifier.signal)
  proving.catch(() => {})
  const answers = (peer: PeerId) => order.roll.present.has(peer) && !result.silent.has(peer)
  const note = (subject: Subject, { verdicts, unreadable }: Examination) => {
    if (unreadable) result.unreadable.push(subject)
    for (const [peer, verdict] of verdicts) {
      if (verdict.status === 'silent') result.silent.set(peer, verdict.error)
      if (verdict.status === 'silent' || verdict.status === 'unjudged') continue
      result.checked.set(peer, (result.checked.get(peer) ?? 0) + 1)
      if (typeof subject === 'string') result.checkedPieces++
      if (verdict.status === 'flawed')
        result.findings.push({ subject, peer, flaw: verdict.flaw, reason: verdict.reason })
      else records.clear(subject, peer)
    }
    order.onAudited?.(subject)
  }

  // A sample that misses the damage must not clear a peer that was caught.
  const isDenied = ({ subject, peer, flaw }: Finding) =>
    flaw === 'damaged' && order.roll.present.get(peer)?.damaged.every((segment) => segment !== subject)
  const suspect = new Set(
    records.findings().flatMap((one) => (one.flaw === 'wrong' || isDenied(one) ? [one.subject] : [])),
  )
  await forEach(order.segments, segmentsAtOnce, async (segment) => {
    const holders = segment.holders.filter(({ peer }) => answers(peer))
    note(segment.id, await examineSegment(verifier, segment, holders, order.whole || suspect.has(segment.id)))
  })
  for (const epoch of order.epochs)
    note(epoch.capsule.epoch, await examineCodewords(verifier, epoch, epoch.holders.filter(answers)))
  result.shares = await proving

  if (result.findings.length + failedShares(result.shares).length > 0) {
    // A peer may have freed its piece or erased its share rightly, on an entry that came during the audit.
    const state = await log.sync()
    if (state.removal?.purged || state.handovers.length !== before.handovers.length) result.shares.clear()
    result.findings = result.findings.filter(({ subject, peer }) => !state.removal?.purged && holds(log, subject, peer))
    result.unreadable = result.unreadable.filter((one) => result.findings.some(({ subject }) => subject === one))
  }
  records.database.transaction(() => {
    for (const finding of result.findings) records.find(finding, place.clock.now())
    const failures = Map.groupBy(result.findings, ({ peer }) => peer)
    for (const [peer, checked] of result.checked)
      records.noteAudit({ peer, atMs: Math.floor(place.clock.now()), checked, failed: failures.get(peer)?.length ?? 0 })
  })
  return result
}
