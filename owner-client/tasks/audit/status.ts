import { kindOf, messageOf } from '../../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../../crypto/ids.ts'
import { shapeOf } from '../../../crypto/segment.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { alive, call, RefusedPeerError } from '../../../network/rpc.ts'
import { auditorMethods, type Finding, type History, type RepairRecord } from '../../../protocol/audit/protocol.ts'
import { callRoll, confessions, holdersOf, type Roll } from '../../../protocol/audit/roll-call.ts'
import { holds } from '../../../protocol/audit/verifier.ts'
import { addressOf, logMethods } from '../../../protocol/log/protocol.ts'
import { majorityOf, type Placement } from '../../../protocol/log/state.ts'
import { gather, nameOf } from '../../../protocol/quorum.ts'
import { ownHistory } from '../../device/audit-books.ts'
import type { OpenVault } from '../../open-vault.ts'
import { type Part, partOf, syncForUpkeep } from './audit.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'catalog' | 'naming' | 'warn' | 'rights' | 'replica'>

export interface HolderStatus {
  peer: PeerId
  name: string
  zone: string | null
  state: 'ready' | 'full' | 'draining' | 'refused' | 'unreachable'
  reason: string | null
  pieces: number
  /** Pieces and codewords that failed an audit and wait for repair. */
  damaged: number
  bytes: number
  freeBytes: number | null
  lastAudit: { atMs: number; checked: number; failed: number; by: 'auditor' | 'device' } | null
}

export interface VaultStatus {
  id: VaultId
  name: string
  /** `unreadable`: some segment or key has too few sound holders within reach just now. */
  health: 'healthy' | 'degraded' | 'unreadable'
  redundancy: {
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
  /** Before and after coding. Old versions count until they are pruned. */
  space: { dataBytes: number; storedBytes: number }
  keyServers: {
    threshold: number
    /** How many more may be lost. */
    survives: number
    servers: { peer: PeerId; name: string; reachable: boolean }[]
  }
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

/** How many zones may go, the fullest first, with k holders left. */
function zonesSurvived(zones: readonly string[], k: number): number {
  const sizes = [...Map.groupBy(zones, (zone) => zone).values()].map(({ length }) => length).sort((a, b) => b - a)
  let left = zones.length
  return Math.max(
    0,
    sizes.findIndex((size) => {
      left -= size
      return left < k
    }),
  )
}

function redundancyOf(vault: Parts, placements: readonly Placement[], roll: Roll, findings: readonly Finding[]) {
  const { settings, epochs } = vault.log.state
  const { k, n } = settings
  const failed = new Set(findings.map(({ subject, peer }) => `${subject}/${peer}`))
  const zoneOf = (peer: PeerId) => vault.session.directory.known(peer)?.zone ?? peer
  const measure = (subject: string | number, holders: readonly PeerId[], needed: number) => {
    const sound = holders.filter((peer) => roll.present.has(peer) && !failed.has(`${subject}/${peer}`))
    const zones = zonesSurvived(sound.map(zoneOf), needed)
    return { sound: sound.length, spare: sound.length - needed, zones, whole: sound.length === holders.length }
  }
  const segments = placements.map(({ id, holders }) =>
    measure(
      id,
      holders.map(({ peer }) => peer),
      k,
    ),
  )
  const capsules = epochs.map(({ capsule, holders }) =>
    measure(capsule.epoch, holders, capsule.ciphertextHashes.length),
  )
  const all = [...segments, ...capsules]
  const least = (values: readonly number[], most: number) => values.reduce((a, b) => Math.min(a, b), most)
  const spare = least(
    all.map((one) => one.spare),
    n - k,
  )
  const degraded = segments.filter(({ sound }) => sound < n).length
  const isWhole = degraded === 0 && capsules.every(({ whole }) => whole)
  const health: VaultStatus['health'] = spare < 0 ? 'unreadable' : isWhole ? 'healthy' : 'degraded'
  const redundancy = {
    ...{ k, n, segments: segments.length, degraded },
    unreadable: segments.filter(({ sound }) => sound < k).length,
    soundPieces: least(
      segments.map(({ sound }) => sound),
      n,
    ),
    survivesPeers: Math.max(0, spare),
    survivesZones: least(
      all.map(({ zones }) => zones),
      n - k,
    ),
  }
  return { health, redundancy }
}

type Audits = Map<PeerId, NonNullable<HolderStatus['lastAudit']>>

/** Each peer's latest audit, and the findings of whichever verifier made it. */
function merge(histories: Record<'auditor' | 'device', History | undefined>) {
  const audits: Audits = new Map()
  const verifiers = ['auditor', 'device'] as const
  for (const by of verifiers) {
    for (const { peer, ...audit } of histories[by]?.audits ?? [])
      if (audit.atMs >= (audits.get(peer)?.atMs ?? 0)) audits.set(peer, { ...audit, by })
  }
  const repairs = verifiers.flatMap((by) => histories[by]?.repairs ?? []).sort((a, b) => b.startedMs - a.startedMs)
  const stands = (by: string, { subject, peer }: Finding) => {
    const audit = audits.get(peer)
    const mends = repairs.filter((one) => one.outcome === 'done' && one.subject === subject && one.to === peer)
    return audit?.by === by && !mends.some(({ endedMs }) => (endedMs ?? 0) >= audit.atMs)
  }
  const findings = verifiers.flatMap((by) => histories[by]?.findings.filter((finding) => stands(by, finding)) ?? [])
  return { audits, findings, repairs: repairs.map(({ subject, ...repair }) => ({ ...partOf(subject), ...repair })) }
}

function holderStatuses(vault: Parts, placements: Placement[], roll: Roll, findings: Finding[], audits: Audits) {
  const { directory } = vault.session
  const pieces = placements.flatMap((segment) => segment.holders.map(({ peer }) => ({ peer, segment })))
  const piecesOf = Map.groupBy(pieces, ({ peer }) => peer)
  const statuses = [...holdersOf(vault.log.state, placements)].map((peer): HolderStatus => {
    const known = directory.known(peer)
    const own = piecesOf.get(peer) ?? []
    const holdings = roll.present.get(peer)
    const error = roll.absent.get(peer)
    const whenAbsent = error instanceof RefusedPeerError ? 'refused' : 'unreachable'
    const whenPresent = holdings?.draining ? 'draining' : known?.state === 'full' ? 'full' : 'ready'
    return {
      peer,
      name: nameOf(directory, peer),
      zone: known?.zone ?? null,
      state: holdings ? whenPresent : whenAbsent,
      reason: holdings ? null : messageOf(error),
      pieces: own.length,
      damaged: new Set(findings.filter((finding) => finding.peer === peer).map(({ subject }) => subject)).size,
      bytes: own.reduce((sum, { segment }) => sum + shapeOf(segment).pieceBytes, 0),
      freeBytes: holdings && known ? known.freeBytes : null,
      lastAudit: audits.get(peer) ?? null,
    }
  })
  return statuses.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }))
}

function warningsFor(
  name: string,
  { health, keyServers, auditor, softwareTpms }: Omit<VaultStatus, 'warnings'>,
  withoutShare: readonly PeerId[],
): string[] {
  const lost = keyServers.servers.filter(({ reachable }) => !reachable)
  const margin = `the vault survives the loss of ${keyServers.survives} more.`
  const warnings = [
    health === 'unreadable' && 'Some data has too few sound holders within reach. Bring the missing peers back.',
    health === 'degraded' &&
      `Some data has fewer sound holders than it should. To rebuild it now: strew repair ${name}`,
    ...lost.map((server) =>
      withoutShare.includes(server.peer)
        ? `The key server ${server.name} has lost its share, and ${margin} To deal it a new one: strew vault reshare ${name}`
        : `The key server ${server.name} does not answer, and ${margin} ` +
          `Repair cannot replace it. If it is gone for good: strew vault reshare ${name} --replace ${server.peer}`,
    ),
    !auditor && `No auditor repairs this vault while you are away. To choose one: strew audit delegate ${name}`,
    auditor?.reachable === false &&
      `The auditor ${auditor.name} does not answer. If it is gone for good: strew audit delegate ${name}`,
    softwareTpms && softwareTpmNotice,
  ]
  return warnings.filter((warning) => typeof warning === 'string')
}

/** A vault's health from a roll call of its peers and from past audits. It spends no token and reads no piece. */
export async function vaultStatus(
  vault: Parts,
  { softwareTpms = false, signal }: StatusOptions = {},
): Promise<VaultStatus> {
  const { session, log } = vault
  const state = await syncForUpkeep(vault, 'read', 'owner', 'writer', 'reader')
  const placements = [...session.ledger.placements(vault.id)]
  const { servers, commitments } = state.committee
  const auditors = state.auditor ? [state.auditor.peer] : []
  const [roll, answering, told] = await Promise.all([
    callRoll(session, state, holdersOf(state, placements), signal),
    gather<unknown>([...servers, ...auditors], (peer) =>
      servers.includes(peer)
        ? call(session, peer, logMethods.head, { vault: vault.id, seq: state.head.seq }, { signal })
        : call(session, peer, alive, {}, { signal }),
    ),
    gather(auditors, (peer) => call(session, peer, auditorMethods.history, addressOf(state), { signal })),
  ])
  const merged = merge({ auditor: told.replies[0]?.value, device: ownHistory(session, vault.id) })
  const findings = [...merged.findings, ...confessions(roll)].filter(
    ({ subject, peer, flaw }) => flaw !== 'untagged' && holds(log, subject, peer),
  )
  const describe = (peer: PeerId) => {
    return {
      peer,
      name: nameOf(session.directory, peer),
      reachable: answering.replies.some((one) => one.peer === peer),
    }
  }
  const keyServers = servers.map(describe)
  const neededServers = Math.max(commitments.length, majorityOf(servers))
  const spareServers = keyServers.filter(({ reachable }) => reachable).length - neededServers
  const peers = holderStatuses(vault, placements, roll, findings, merged.audits)
  const { health, redundancy } = redundancyOf(vault, placements, roll, findings)
  const status = {
    id: vault.id,
    name: vault.naming.name,
    health: spareServers < 0 ? 'unreadable' : health,
    redundancy,
    space: {
      dataBytes: placements.reduce((sum, { size }) => sum + size, 0),
      storedBytes: peers.reduce((sum, { bytes }) => sum + bytes, 0),
    },
    keyServers: { threshold: commitments.length, survives: Math.max(0, spareServers), servers: keyServers },
    auditor: auditors.map(describe)[0] ?? null,
    lastAuditMs: Math.max(0, ...merged.audits.values().map(({ atMs }) => atMs)) || null,
    peers,
    repairs: merged.repairs,
    softwareTpms,
  }
  const withoutShare = answering.failures.filter(({ error }) => kindOf(error) === 'not-found').map(({ peer }) => peer)
  return { ...status, warnings: warningsFor(vault.naming.argument, status, withoutShare) }
}
