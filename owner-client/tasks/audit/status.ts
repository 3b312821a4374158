import type { PeerId, VaultId } from '../../../crypto/ids.ts'
import { newestFormat } from '../../../crypto/record.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { alive, call } from '../../../network/rpc.ts'
import { auditorMethods, type RepairRecord } from '../../../protocol/audit/protocol.ts'
import { callRoll, holdersOf } from '../../../protocol/audit/roll-call.ts'
import { examineShares, isShareFlaw } from '../../../protocol/audit/share-audit.ts'
import { holds } from '../../../protocol/audit/verifier.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import { writeQuorum } from '../../../protocol/placement.ts'
import { nameOf } from '../../../protocol/quorum.ts'
import { withOwnRecords } from '../../device/audit-books.ts'
import type { OpenVault } from '../../open-vault.ts'
import { type Part, partOf, syncForUpkeep } from './audit.ts'
import { certificateOutlook } from './certificates.ts'
import { dataHealth, type HolderStatus, type Redundancy } from './data-health.ts'
import { type HealingStatus, healingStatus } from './healing-status.ts'
import { counted, type Health, worstOf } from './health.ts'
import { type KeyServerStatus, keyHealth } from './key-health.ts'
import { knownFlaws } from './known-flaws.ts'
import { isLogFailure, type LogStatus, logHealth } from './log-health.ts'
import { answering } from './spares.ts'

export type { HealingStatus, Health, HolderStatus, KeyServerStatus }

type Parts = Pick<
  OpenVault,
  'id' | 'session' | 'log' | 'catalog' | 'naming' | 'warn' | 'rights' | 'replica' | 'lookout'
>

/** Whether reading, or writing, works just now, and how many more losses it survives in the worst case. */
export interface Ability {
  possible: boolean
  survivesPeers: number
  survivesKeyServers: number
}

export interface VaultStatus {
  id: VaultId
  name: string
  format: number
  /** The worst of `checks`. `unreadable`: some segment, key or the log has too few sound holders within reach just now. */
  health: Health
  checks: Record<'pieces' | 'codewords' | 'shares' | 'log' | 'certificates', Health>
  reading: Ability
  writing: Ability
  redundancy: Redundancy
  /** Before and after coding. Old versions count until they are pruned. */
  space: { dataBytes: number; storedBytes: number }
  keyServers: {
    threshold: number
    /** How many more may be lost. */
    survives: number
    servers: KeyServerStatus[]
  }
  healing: HealingStatus
  log: LogStatus
  /** When the first of its peers' certificates runs out. `warning` is among `warnings` too. */
  certificates: { expiresAtMs: number | null; warning: string | null }
  auditor: { peer: PeerId; name: string; reachable: boolean } | null
  lastAuditMs: number | null
  peers: HolderStatus[]
  /** Running and recent, newest first. */
  repairs: (Part & Omit<RepairRecord, 'subject'>)[]
  warnings: string[]
  softwareTpms: boolean
}

export interface StatusOptions {
  /** The client's `allowsSoftwareTpms`. */
  softwareTpms?: boolean | undefined
  signal?: AbortSignal | undefined
}

/** Up to n storage peers that hold nothing of the vault, and answer that they could. */
async function spares(
  { session }: Parts,
  { settings, format }: VaultState,
  holders: Set<PeerId>,
  signal?: AbortSignal,
) {
  const ready = await session.directory.ready('storage', 1, signal).catch(() => [])
  const others = ready.filter((peer) => peer.format >= format && !holders.has(peer.id)).slice(0, settings.n)
  return (await answering(session, others, signal)).length
}

async function askAuditor({ session }: Parts, state: VaultState, signal?: AbortSignal) {
  const peer = state.auditor?.peer
  if (!peer) return { auditor: null, history: undefined }
  const [answer, history] = await Promise.all([
    call(session, peer, alive, {}, { signal }).catch(() => undefined),
    call(session, peer, auditorMethods.history, addressOf(state), { signal }).catch(() => undefined),
  ])
  return { auditor: { peer, name: nameOf(session.directory, peer), reachable: answer !== undefined }, history }
}

function abilityOf(isOpen: boolean, sparePeers: number, spareKeyServers: number): Ability {
  const possible = isOpen && sparePeers >= 0 && spareKeyServers >= 0
  return { possible, survivesPeers: possible ? sparePeers : 0, survivesKeyServers: possible ? spareKeyServers : 0 }
}

function dataWarnings(
  vault: string,
  { checks, redundancy, peers, log }: Omit<VaultStatus, 'warnings'>,
  isWhole: boolean,
) {
  // Holders serve nobody while they cannot read the log, which says nothing of their pieces.
  if (log.failure) return []
  const unchecked = peers.filter(({ reason, checked }) => reason === null && !checked).map(({ name }) => name)
  const isLost = checks.pieces === 'unreadable' || checks.codewords === 'unreadable'
  const howNear =
    redundancy.survivesPeers === 0 ? 'is one loss from unreadable' : 'has fewer sound holders than it should'
  return [
    isLost &&
      `Some data has too few sound holders within reach. Bring the missing peers back, and then run: strew repair ${vault}`,
    !isLost && !isWhole && `Some data ${howNear}. To rebuild it now: strew repair ${vault}`,
    isWhole && redundancy.k === redundancy.n && 'This vault was made with no redundancy: each storage peer is needed.',
    unchecked.length > 0 &&
      `These peers need an upgrade to say what they hold: ${unchecked.join(', ')}. To check them now: strew audit run ${vault}`,
  ]
}

function writeWarning({ reading, writing }: Omit<VaultStatus, 'warnings'>, ready: number, needed: number) {
  const peers = `A write needs ${counted(needed, 'storage peer')} with room, and ${ready} ${ready === 1 ? 'is' : 'are'} ready`
  const remedy = 'Add a storage peer, bring one back or make room on one.'
  if (!reading.possible) return false
  if (ready < needed) return `${peers}, so writes are refused. ${remedy}`
  if (!writing.possible) return 'Too few key servers can take new data, so writes are refused.'
  return ready === needed && reading.survivesPeers > 0 && `${peers}, so one loss stops writes. ${remedy}`
}

function auditorWarning(vault: string, { healing }: VaultState, auditor: VaultStatus['auditor']) {
  const choose = `strew audit delegate ${vault}`
  const byItself = healing?.wantsAuditor
  if (!auditor)
    return `No auditor repairs this vault while you are away. ${byItself ? 'It gets one as soon as the network has one.' : `To choose one: ${choose}`}`
  const next = byItself ? 'Any other takes over after repair.grace. To choose one now' : 'If it is gone for good'
  return !auditor.reachable && `The auditor ${auditor.name} does not answer. ${next}: ${choose}`
}

/** A vault's health from what its peers show just now, and from past audits and reads. It spends no token and reads no piece. */
export async function vaultStatus(
  vault: Parts,
  { softwareTpms = false, signal }: StatusOptions = {},
): Promise<VaultStatus> {
  const { session, naming, lookout } = vault
  const failure = await syncForUpkeep(vault, 'read', 'owner', 'writer', 'reader').then(
    () => undefined,
    (error: unknown) => {
      if (isLogFailure(error) && session.ledger.state(vault.id)) return error
      throw error
    },
  )
  const { state } = vault.log
  const placements = [...session.ledger.placements(vault.id)]
  const holders = holdersOf(state, placements)
  const [roll, verdicts, log, { auditor, history }, spareCount, { outlook }, healing] = await Promise.all([
    callRoll(session, state, holders, signal),
    examineShares(session, state, signal),
    logHealth(vault, state, failure, signal),
    askAuditor(vault, state, signal),
    spares(vault, state, holders, signal),
    lookout.recall(),
    healingStatus(session, state, signal),
  ])
  const known = withOwnRecords(session, vault.id, (records) => {
    const known = knownFlaws({ auditor: history, device: records.history() }, roll, session.clock.now())
    if (known.outdated.length > 0) records.clearAll(known.outdated)
    return known
  })
  const findings = known.findings.filter(({ subject, peer }) => holds(vault.log, subject, peer))
  const data = dataHealth(session, { state, placements, roll, findings }, known.audits)
  const keys = keyHealth(vault, state, verdicts, outlook.gaveWrongShare, log, healing)
  const certificates = certificateOutlook(session, [...holders, ...verdicts.keys(), ...(auditor ? [auditor.peer] : [])])
  const checks: VaultStatus['checks'] = {
    pieces: data.pieces,
    codewords: data.codewords,
    shares: keys.health,
    log: worstOf([log.health, keys.servers.some(({ full }) => full) ? 'degraded' : 'healthy']),
    certificates: certificates.warning ? 'degraded' : 'healthy',
  }
  const health = worstOf(Object.values(checks))
  const threshold = state.committee.commitments.length
  const ready = spareCount + data.peers.filter((holder) => holder.state === 'ready').length
  const needed = Math.max(writeQuorum(state.settings), state.epochOpen ? 0 : threshold)
  const status = {
    ...{ id: vault.id, name: naming.name, format: state.format, health, checks, healing },
    reading: abilityOf(health !== 'unreadable', data.redundancy.survivesPeers, keys.spareForReading),
    writing: abilityOf(
      log.health !== 'unreadable' && !state.removal,
      Math.min(ready - needed, data.spareCodewords),
      Math.min(keys.spareForReading, keys.spareVotes),
    ),
    redundancy: data.redundancy,
    space: {
      dataBytes: placements.reduce((sum, { size }) => sum + size, 0),
      storedBytes: data.peers.reduce((sum, { bytes }) => sum + bytes, 0),
    },
    keyServers: { threshold, survives: Math.max(0, keys.spareForReading), servers: keys.servers },
    log: log.status,
    certificates: { expiresAtMs: certificates.expiresAtMs ?? null, warning: certificates.warning ?? null },
    auditor,
    lastAuditMs: Math.max(0, ...known.audits.values().map(({ atMs }) => atMs)) || null,
    peers: data.peers,
    repairs: known.repairs.map(({ subject, ...repair }) => ({ ...partOf(subject), ...repair })),
    softwareTpms,
  }
  const survey = {
    absent: [
      ...(failure ? [] : roll.absent.keys()),
      ...[...verdicts].flatMap(([peer, one]) => (one.status === 'silent' ? peer : [])),
    ],
    withoutShare: keys.servers.flatMap(({ peer, share }) => (isShareFlaw(share) ? peer : [])),
    margins: failure ? [] : data.margins,
  }
  lookout.noteSurvey(state.handovers.length, survey, true)
  const warnings = [
    ...log.warnings,
    ...dataWarnings(
      naming.argument,
      status,
      data.margins.every(({ isWhole }) => isWhole),
    ),
    writeWarning(status, ready, needed),
    ...keys.warnings,
    certificates.warning,
    auditorWarning(naming.argument, state, auditor),
    state.format < newestFormat &&
      `This vault is of format ${state.format}, so nothing replaces a key server that it loses. Once its peers and members run this release, its owner runs: strew vault upgrade ${naming.argument}`,
    softwareTpms && softwareTpmNotice,
  ]
  return { ...status, warnings: warnings.filter((warning) => typeof warning === 'string') }
}
