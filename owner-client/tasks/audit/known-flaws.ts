import type { PeerId } from '../../../crypto/ids.ts'
import type { Finding, History } from '../../../protocol/audit/protocol.ts'
import { confessions, type Roll } from '../../../protocol/audit/roll-call.ts'
import { maxClockSkewMs } from '../../../protocol/limits.ts'

const verifiers = ['auditor', 'device'] as const
type By = (typeof verifiers)[number]

export type LastAudit = Omit<History['audits'][number], 'peer'> & { by: By }

/**
 * Puts together what the auditor, this device and the holders know. A verifier's finding stands until it is cleared by
 * that verifier, or until the holder no longer admits it and a later repair or audit bears the holder out.
 */
export function knownFlaws(histories: Record<By, History | undefined>, roll: Roll, nowMs: number) {
  // A record from a clock that was ahead would otherwise outrank all that follows.
  const isPast = (timeMs: number) => timeMs <= nowMs + maxClockSkewMs
  const audits = new Map<PeerId, LastAudit>()
  for (const by of verifiers) {
    for (const { peer, ...audit } of histories[by]?.audits ?? [])
      if (isPast(audit.atMs) && audit.atMs >= (audits.get(peer)?.atMs ?? 0)) audits.set(peer, { ...audit, by })
  }
  const repairs = verifiers.flatMap((by) => histories[by]?.repairs ?? []).sort((a, b) => b.startedMs - a.startedMs)
  const admitted = confessions(roll)
  const admissions = new Set(admitted.map(({ subject, peer }) => `${subject}/${peer}`))

  const isOver = (by: By, { subject, peer, flaw, atMs }: History['findings'][number]) => {
    if (!roll.present.has(peer) || admissions.has(`${subject}/${peer}`)) return false
    const statedMs = atMs ?? histories[by]?.audits.find((audit) => audit.peer === peer)?.atMs ?? 0
    const isLater = (timeMs: number | null) =>
      timeMs !== null && isPast(timeMs) && (timeMs >= statedMs || !isPast(statedMs))
    const mends = repairs.filter(({ outcome, to, endedMs }) => outcome === 'done' && to === peer && isLater(endedMs))
    if (mends.some((mend) => mend.subject === subject)) return true
    // A verifier keeps only its latest repairs, so the one in question may be missing from a long run of them.
    const audit = audits.get(peer)
    const hasPassed = audit !== undefined && audit.by !== by && audit.failed === 0 && isLater(audit.atMs)
    return (
      flaw !== 'wrong' &&
      roll.present.get(peer)?.inventory !== undefined &&
      (mends.length > 0 || (flaw === 'lost' && hasPassed))
    )
  }
  const standing = verifiers.flatMap((by) => histories[by]?.findings.filter((one) => !isOver(by, one)) ?? [])
  const findings: Finding[] = [...standing, ...admitted].filter(({ flaw }) => flaw !== 'untagged')
  const outdated = histories.device?.findings.filter((one) => isOver('device', one)) ?? []
  return { audits, repairs, findings, outdated }
}
