import { messageOf } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import {
  isShareFlaw,
  type ShareFlaw,
  type ShareVerdict,
  shareFlawReasons,
} from '../../../protocol/audit/share-audit.ts'
import { majorityOf, type VaultState } from '../../../protocol/log/state.ts'
import { nameOf } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { HealingStatus } from './healing-status.ts'
import type { Health } from './health.ts'
import type { LogHealth } from './log-health.ts'

type Parts = Pick<OpenVault, 'session' | 'naming'>

export interface KeyServerStatus {
  peer: PeerId
  name: string
  /** Whether it answers, and counts in the log's majorities. */
  reachable: boolean
  /** `sound`: it has just proved that it holds its share. `unchecked`: it gave no proof, which says nothing against it. */
  share: 'sound' | 'unchecked' | ShareFlaw
  /** Whether its disk is, so that it votes for no new data. */
  full: boolean
  /** Why its share is not sound. */
  reason: string | null
}

const flawWords: Record<ShareFlaw, string> = {
  lost: 'has lost its share',
  damaged: 'has a damaged share',
  wrong: 'has given a wrong share or proof',
}

function describe(verdict: ShareVerdict, gaveWrong: boolean): Pick<KeyServerStatus, 'share' | 'full' | 'reason'> {
  if (verdict.status === 'silent') return { share: 'unchecked', full: false, reason: messageOf(verdict.error) }
  const share = gaveWrong && verdict.status === 'sound' ? 'wrong' : verdict.status
  const reason = isShareFlaw(share) ? shareFlawReasons[share] : share === 'sound' ? null : 'it needs an upgrade'
  return { share, full: verdict.full, reason }
}

function warningsOf(server: KeyServerStatus, spare: number, vault: string, { heal, spares }: HealingStatus): string[] {
  const { peer, name, reachable, share, full, reason } = server
  const margin = spare < 0 ? 'too few are left to open the vault.' : `the vault survives the loss of ${spare} more.`
  const reshare = `strew vault reshare ${vault}`
  if (isShareFlaw(share)) {
    const mended = heal === 'off' ? 'To deal it a new one' : 'The other key servers give it a new one. To do that now'
    const remedy = spare < 0 ? 'Restore its folder from a backup, and then run' : mended
    return [`The key server ${name} ${flawWords[share]}, and ${margin} ${remedy}: ${reshare}`]
  }
  const replace = `${reshare} --replace ${peer}`
  if (!reachable) {
    const healing =
      spares.length > 0
        ? 'It is replaced after repair.grace.'
        : 'It stays while no key server is ready to take its seat.'
    const fate = heal === 'off' ? 'Repair cannot replace it.' : healing
    const remedy = spare < 0 ? 'Bring it back.' : `${fate} If it is gone for good: ${replace}`
    return [`The key server ${name} does not answer, and ${margin} ${remedy}`]
  }
  return [
    ...(share === 'unchecked' ? [`The key server ${name} gave no proof of its share (${reason}), and ${margin}`] : []),
    ...(full ? [`The key server ${name} is full, and takes no new data. Make room on it, or run: ${replace}`] : []),
  ]
}

/** The shares' part of a vault's status. A spare below 0 means that too many key servers are lost already. */
export function keyHealth(
  { session, naming }: Parts,
  { committee }: VaultState,
  verdicts: ReadonlyMap<PeerId, ShareVerdict>,
  gaveWrongShare: readonly PeerId[],
  log: LogHealth,
  healing: HealingStatus,
) {
  const servers = [...verdicts].map(([peer, verdict]): KeyServerStatus => {
    const name = nameOf(session.directory, peer)
    return { peer, name, reachable: log.answering.includes(peer), ...describe(verdict, gaveWrongShare.includes(peer)) }
  })
  const spareOf = (needed: number, counts: (server: KeyServerStatus) => boolean) =>
    servers.filter(counts).length - needed
  const majority = majorityOf(servers)
  const spareShares = spareOf(committee.commitments.length, ({ share }) => share === 'sound')
  const spareForReading = Math.min(
    spareShares,
    spareOf(majority, ({ peer, reachable }) => reachable && !log.status.diverged.includes(peer)),
  )
  const spareVotes = spareOf(majority, ({ peer, full }) => log.inStep.includes(peer) && !full)
  const isWhole = servers.every(({ share }) => share === 'sound')
  const health: Health = spareShares < 0 ? 'unreadable' : isWhole ? 'healthy' : 'degraded'
  const inOrder = servers.toSorted((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
  return {
    ...{ health, servers, spareForReading, spareVotes },
    warnings: inOrder.flatMap((server) => warningsOf(server, spareForReading, naming.argument, healing)),
  }
}
