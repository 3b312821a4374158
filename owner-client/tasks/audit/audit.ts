import { messageOf } from '../../../crypto/errors.ts'
import type { PeerId, SegmentId } from '../../../crypto/ids.ts'
import { audit } from '../../../protocol/audit/audit.ts'
import type { Subject } from '../../../protocol/audit/protocol.ts'
import { callRoll, confessions, holdersOf, noteRoll } from '../../../protocol/audit/roll-call.ts'
import { failedShares } from '../../../protocol/audit/share-audit.ts'
import { holds, type Verifier } from '../../../protocol/audit/verifier.ts'
import type { MemberRole } from '../../../protocol/log/state.ts'
import { nameOf } from '../../../protocol/quorum.ts'
import { repair } from '../../../protocol/repair/repair.ts'
import { type Tidied, tidy } from '../../../protocol/repair/tidy.ts'
import type { OpenVault } from '../../open-vault.ts'
import { versionOf } from '../../parts/catalog/catalog.ts'
import { marginsOf } from './data-health.ts'
import { asVerifier } from './verifier.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'catalog' | 'warn' | 'rights' | 'replica'>
type AuditParts = Parts & Pick<OpenVault, 'lookout'>

/** A segment's piece, or with `segment` null the codeword of an epoch or a key server's share. */
export interface Part {
  segment: SegmentId | null
  epoch?: number
  share?: true
}

export interface AuditOptions {
  /** Checks every byte of every piece. It downloads the vault's ciphertext once. */
  full?: boolean | undefined
  signal?: AbortSignal | undefined
  /** In bytes of the segments. */
  onTotal?: ((bytes: number) => void) | undefined
  onProgress?: ((bytes: number) => void) | undefined
}

export interface AuditReport {
  /** Pieces that were judged. Codewords and shares are not counted. */
  checked: number
  failed: (Part & { peer: PeerId; reason: string })[]
  /** Peers that gave no answer. That says nothing against their pieces or shares. */
  unreachable: PeerId[]
  /** What is too damaged to be read from the peers that answered, and the files that it is part of. */
  unreadable: (Part & { paths: string[] })[]
}

export interface RepairReport {
  /** `from` equals `to` for a piece that was mended in place, and is null for one that was missing. */
  repaired: (Part & { from: PeerId | null; to: PeerId; cause: string })[]
  /** A share is among these if its key server cannot prove it: only a reshare mends that. */
  unrepaired: (Part & { reason: string })[]
  unreachable: PeerId[]
  unreadable: AuditReport['unreadable']
}

const sharePart: Part = { segment: null, share: true }

export const partOf = (subject: Subject): Part =>
  typeof subject === 'number' ? { segment: null, epoch: subject } : { segment: subject }

/** Audits and repair need no key, so they go on when too few key servers or codewords are left to read the names. */
export async function syncForUpkeep(vault: Parts, act: string, ...roles: MemberRole[]) {
  const state = await vault.log.sync()
  if (state.removal?.purged) await vault.replica.sync()
  vault.rights.require(act, ...roles)
  return state
}

async function examine(vault: AuditParts, verifier: Verifier, { full, onTotal, onProgress }: AuditOptions) {
  const { session, id } = vault
  await vault.lookout.recall()
  const { state } = vault.log
  const segments = [...session.ledger.placements(id)]
  const roll = await callRoll(session, state, holdersOf(state, segments), verifier.signal)
  noteRoll(verifier, roll)
  verifier.tokens.forget(id, (segment) => session.ledger.segment(id, segment)?.status === 'gone')
  // Holders show codewords to the owner, the auditor and the key servers alone.
  const epochs = vault.rights.role === 'owner' ? state.epochs : []
  const sizes = new Map<Subject, number>(segments.map(({ id, size }) => [id, size]))
  onTotal?.(segments.reduce((sum, { size }) => sum + size, 0))
  const onAudited = (subject: Subject) => onProgress?.(sizes.get(subject) ?? 0)
  const result = await audit(verifier, { roll, segments, epochs, whole: full, onAudited })
  if (epochs.length === 0) {
    // Any other member goes by the holders' word.
    const admitted = confessions(roll).filter(
      ({ subject, peer }) => typeof subject === 'number' && holds(vault.log, subject, peer),
    )
    result.findings.push(...admitted)
    verifier.records.keepOnly(
      (subject, peer) =>
        typeof subject === 'string' ||
        !roll.present.has(peer) ||
        admitted.some((one) => one.subject === subject && one.peer === peer),
    )
  }
  if (result.unreadable.length > 0) await vault.replica.readEntries().catch(() => {})
  const unreadable = result.unreadable.map((subject) => {
    const users = typeof subject === 'string' ? vault.catalog.usersOf(subject) : []
    return { ...partOf(subject), paths: [...new Set(users.map((row) => versionOf(row).path))].sort() }
  })
  const unanswered = new Map([...roll.absent, ...result.silent])
  const silentServers = [...result.shares].flatMap(([peer, { status }]) => (status === 'silent' ? peer : []))
  const unreachable = [...new Set([...unanswered.keys(), ...silentServers])].sort()
  /** Tells the lookout how things stand, once the work is done. */
  const noteOutcome = () => {
    const evidence = {
      state: vault.log.state,
      placements: [...vault.log.placements()],
      findings: verifier.records.findings(),
    }
    const margins = Object.values(marginsOf({ ...evidence, roll })).flat()
    const withoutShare = failedShares(result.shares).map(({ peer }) => peer)
    vault.lookout.noteSurvey(state.handovers.length, { absent: unreachable, withoutShare, margins })
  }
  return { roll, result, unreadable, unanswered, unreachable, noteOutcome }
}

/** Challenges every holder with this device's own tokens, and every key server. It needs no auditor. */
export async function auditVault(vault: AuditParts, options: AuditOptions = {}): Promise<AuditReport> {
  await syncForUpkeep(vault, 'audit', 'owner', 'writer', 'reader')
  return asVerifier(vault, options.signal, async (verifier) => {
    const { result, unreadable, unreachable, noteOutcome } = await examine(vault, verifier, options)
    noteOutcome()
    return {
      checked: result.checkedPieces,
      failed: [
        ...failedShares(result.shares).map(({ peer, reason }) => ({ peer, ...sharePart, reason })),
        ...result.findings.map(({ subject, peer, reason }) => ({ peer, ...partOf(subject), reason })),
      ],
      unreachable,
      unreadable,
    }
  })
}

/** Audits, and then rebuilds what failed and what lies on peers that do not answer, without waiting for them. */
export async function repairVault(vault: AuditParts, options: AuditOptions = {}): Promise<RepairReport> {
  await syncForUpkeep(vault, 'repair', 'owner')
  return asVerifier(vault, options.signal, async (verifier) => {
    const { roll, result, unreadable, unanswered, unreachable, noteOutcome } = await examine(vault, verifier, options)
    for (const [peer, error] of unanswered) {
      roll.present.delete(peer)
      roll.absent.set(peer, error)
    }
    const gone = new Map([...unanswered].map(([peer, error]) => [peer, `it does not answer: ${messageOf(error)}`]))
    const { rebuilt, unmet } = await repair(verifier, { roll, gone })
    // A peer that was rebuilt on has what it lacked.
    for (const { to } of rebuilt) roll.present.set(to, { draining: false, damaged: [], unlogged: [] })
    noteOutcome()
    return {
      repaired: rebuilt.map(({ subject, ...rest }) => ({ ...partOf(subject), ...rest })),
      unrepaired: [
        ...failedShares(result.shares).map(({ peer, reason }) => {
          return { ...sharePart, reason: `${nameOf(vault.session.directory, peer)}: ${reason}` }
        }),
        ...unmet.map(({ subject, reason }) => ({ ...partOf(subject), reason })),
      ],
      unreachable,
      unreadable,
    }
  })
}

/**
 * Does as the owner what the auditor does unprompted: voids the uploads, logged or not, whose lease ran out, lets go of
 * what interrupted repairs left, and purges the vault if it was removed and is due. The peers are told at once.
 */
export async function voidAbandoned(vault: Parts, signal?: AbortSignal): Promise<Tidied> {
  const { session, log } = vault
  const state = await syncForUpkeep(vault, 'void uploads', 'owner')
  const peers = (await session.directory.survey(signal)).filter(
    (peer) => peer.roles.includes('storage') && (peer.state === 'ready' || peer.state === 'full'),
  )
  const ids = peers.map(({ id }) => id)
  return tidy(session, log, await callRoll(session, state, ids, signal, { ifKnown: true }), signal)
}
