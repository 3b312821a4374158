import { InvalidError } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { maxK, maxN } from '../../../protocol/limits.ts'
import { piecesWanted } from '../../../protocol/log/state.ts'
import { flawIn, settingsWith } from '../../../protocol/log/vault-rules.ts'
import type { Code } from '../../../protocol/placement.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { LocalOptions } from '../local/problems.ts'
import { type Approval, approverOf } from './approval.ts'
import { type Released, releaseUnused } from './release.ts'
import { type RewriteParts, rewrite } from './rewrite.ts'
import { requireUpgraded } from './standing-order.ts'

type Parts = RewriteParts & Pick<OpenVault, 'id' | 'session' | 'naming' | 'epochs' | 'replica'>

export interface RecodeReport extends Released {
  /** What this run stored again. */
  bytes: number
}

async function logCode(vault: Parts, { k, n }: Code, signal?: AbortSignal): Promise<void> {
  const { session, log, epochs } = vault
  const { settings, committee } = log.state
  if (settings.k === k && settings.n === n) return
  requireUpgraded(vault)
  const isInRange = Number.isInteger(k) && Number.isInteger(n) && k >= 1 && k <= maxK && n <= maxN
  const flaw = isInRange
    ? flawIn(settingsWith(settings, { k, n }), committee.commitments.length, committee.servers.length)
    : `a code has k from 1 to ${maxK}, and n up to ${maxN}`
  if (flaw) throw new InvalidError(flaw)
  await session.roster.candidates('', n, n)
  await epochs.writable()
  await log.append(() => ({ actions: [{ type: 'code', k, n }] }), signal)
}

/**
 * Changes the vault's code, and stores again each segment that adding pieces cannot bring to it. The log records the
 * progress, so a run that was cut off is finished by the next. The old pieces serve reads until the new are logged.
 */
export async function recode(vault: Parts, code: Code, options: Approval & LocalOptions): Promise<RecodeReport> {
  const { log } = vault
  const approver = await approverOf(vault, options)
  await logCode(vault, code, options.signal)
  await vault.epochs.writable()
  const isOutdated = (id: SegmentId) => {
    const segment = log.placement(id)
    const { k, n } = log.state.settings
    return segment !== undefined && (segment.k !== k || piecesWanted(log.state, segment) !== n)
  }
  const bytes = await rewrite(vault, isOutdated, options)
  return { bytes, ...(await releaseUnused(vault, approver, options.signal)) }
}
