import type { PeerId, SegmentId } from '../../crypto/ids.ts'
import { capsuleMargin, type IsSound, type Margin, segmentMargin } from '../../protocol/audit/margins.ts'
import type { Finding, Subject } from '../../protocol/audit/protocol.ts'
import { Records } from '../../protocol/audit/records.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import { nameOf } from '../../protocol/quorum.ts'
import { hasBooks, openBooks } from '../device/audit-books.ts'
import { noOutlook, type Outlook, readOutlook, writeOutlook } from '../device/outlook.ts'
import type { Session } from '../device/session.ts'
import type { Naming, Warn } from './naming.ts'

/** A program that runs on, such as a gateway, looks this often. A command looks once, as it ends. */
const lookEveryMs = 60_000
const maxUnsavedFindings = 1000
/** A look goes through no more segments than this, of those with findings and again of the rest. */
const maxSegmentsLookedAt = 200
const maxWeakest = 8

export interface LookoutParts {
  session: Pick<Session, 'disk' | 'clock' | 'directory' | 'attendance'>
  log: Pick<VaultLog, 'vault' | 'ledger' | 'placement' | 'placements'>
  naming: Naming
  warn: Warn
}

/** What a roll call of all of a vault's peers found. */
export interface Survey {
  absent: PeerId[]
  withoutShare: PeerId[]
  margins: readonly Margin[]
}

const isOnTheBrink = ({ spare, fullSpare }: Pick<Margin, 'spare' | 'fullSpare'>) => spare <= 0 && spare < fullSpare

/**
 * Keeps what this device's commands happen to learn of a vault's peers, and warns once if that leaves the vault one loss
 * from unreadable. It calls no peer. A vault that was made with nothing to spare is not warned of until it lacks that.
 */
export class Lookout {
  readonly #parts: LookoutParts
  readonly #findings = new Map<string, Finding>()
  /** Changes to the outlook that are not on the disk yet. */
  #changes: ((outlook: Outlook) => Outlook)[] = []
  /** The peers whose attendance a survey has had the last word on. */
  #surveyed = new Map<PeerId, boolean>()
  #lookedAtMs: number | undefined
  #looking: Promise<unknown> = Promise.resolve()
  #hasWarned = false

  constructor(parts: LookoutParts) {
    this.#parts = parts
  }

  /** Says that the vault is in use. */
  touch(): void {
    const nowMs = this.#parts.session.clock.elapsed()
    this.#lookedAtMs ??= nowMs
    if (nowMs - this.#lookedAtMs < lookEveryMs) return
    this.#lookedAtMs = nowMs
    this.#looking = this.settle()
  }

  notePiece(segment: SegmentId, peer: PeerId, flaw: 'lost' | 'damaged'): void {
    this.#note({ subject: segment, peer, flaw, reason: `a read found its piece ${flaw}` })
  }

  noteWrongCodeword(epoch: number, peer: PeerId): void {
    this.#note({ subject: epoch, peer, flaw: 'wrong', reason: 'its codeword does not fit the capsule' })
  }

  #note(finding: Finding): void {
    if (this.#findings.size < maxUnsavedFindings) this.#findings.set(`${finding.subject}/${finding.peer}`, finding)
    this.touch()
  }

  /** What a key server did when it was asked for a decryption share, under the key that `handovers` changes led to. */
  noteShare(handovers: number, server: PeerId, outcome: 'given' | 'lacking' | 'wrong'): void {
    this.#changes.push((outlook) => {
      if (outlook.handovers !== handovers) return outlook
      const others = (servers: PeerId[]) => servers.filter((other) => other !== server)
      if (outcome === 'wrong') return { ...outlook, gaveWrongShare: [...others(outlook.gaveWrongShare), server] }
      return { ...outlook, withoutShare: [...others(outlook.withoutShare), ...(outcome === 'lacking' ? [server] : [])] }
    })
    this.touch()
  }

  /** A survey replaces what was known. `isReported`: its caller tells the user all that a warning would. */
  noteSurvey(handovers: number, { absent, withoutShare, margins }: Survey, isReported = false): void {
    const weakest = margins
      .filter(({ isWhole }) => !isWhole)
      .sort((a, b) => a.spare - b.spare)
      .slice(0, maxWeakest)
      .map(({ subject, unsound }) => ({ subject, flawed: unsound.filter((peer) => !absent.includes(peer)) }))
    const seen = new Map(this.#parts.session.attendance)
    this.#changes.push((outlook) => {
      this.#surveyed = seen
      return { ...outlook, absent, weakest, ...(outlook.handovers === handovers && { withoutShare }) }
    })
    this.#hasWarned ||= isReported
    this.touch()
  }

  /** Puts what was learned into `audits.db`, and returns all that this device knows. No command fails for want of it. */
  async recall(): Promise<{ outlook: Outlook; findings: Finding[] }> {
    const { session, log } = this.#parts
    const isOnDisk = await hasBooks(session).catch(() => false)
    const state = log.ledger.state(log.vault)
    const blank = noOutlook(state?.handovers.length ?? 0)
    const [changes, findings] = [this.#changes.splice(0), [...this.#findings.values()]]
    this.#findings.clear()
    const updated = (outlook: Outlook) => this.#withAttendance(changes.reduce((now, change) => change(now), outlook))
    const learned = { outlook: updated(blank), findings }
    const same = (a: Outlook, b: Outlook) => JSON.stringify(a) === JSON.stringify(b)
    if (!isOnDisk && findings.length === 0 && same(learned.outlook, blank)) return learned
    try {
      const database = openBooks(session)
      using _ = { [Symbol.dispose]: () => database.close() }
      const records = new Records(database, log.vault)
      const before = readOutlook(database, log.vault, blank.handovers)
      const outlook = updated(before)
      if (findings.length > 0 || !same(outlook, before)) {
        database.transaction(() => {
          for (const finding of findings) records.find(finding, session.clock.now())
          writeOutlook(database, log.vault, outlook)
        })
      }
      return { outlook, findings: records.findings() }
    } catch {
      return learned
    }
  }

  #withAttendance(outlook: Outlook): Outlook {
    const absent = new Set(outlook.absent)
    for (const [peer, answered] of this.#parts.session.attendance) {
      if (this.#surveyed.get(peer) === answered) continue
      if (answered) absent.delete(peer)
      else absent.add(peer)
    }
    return { ...outlook, absent: [...absent].sort() }
  }

  /** Saves what was learned, and warns if there is cause. */
  async settle(): Promise<void> {
    if (this.#lookedAtMs === undefined) return
    await this.#looking
    // The command has done its work, and must not fail now for a ledger that cannot be read.
    const warning = await this.recall()
      .then(({ outlook, findings }) => (this.#hasWarned ? undefined : this.#warning(outlook, findings)))
      .catch(() => undefined)
    if (!warning) return
    this.#hasWarned = true
    this.#parts.warn(warning)
  }

  #margins({ absent, weakest }: Outlook, findings: readonly Finding[]): Margin[] {
    const { log } = this.#parts
    const state = log.ledger.state(log.vault)
    if (!state) return []
    const flaws: { subject: Subject; peer: PeerId }[] = [
      ...weakest.flatMap(({ subject, flawed }) => flawed.map((peer) => ({ subject, peer }))),
      ...findings.filter(({ flaw }) => flaw !== 'untagged'),
    ]
    const flawed = new Set(flaws.map(({ subject, peer }) => `${subject}/${peer}`))
    const isSound: IsSound = (subject, peer) => !absent.includes(peer) && !flawed.has(`${subject}/${peer}`)
    const named = [...new Set([...weakest, ...flaws].map(({ subject }) => subject))].slice(0, maxSegmentsLookedAt)
    const segments = [
      ...named.flatMap((subject) => (typeof subject === 'string' ? (log.placement(subject) ?? []) : [])),
      ...(absent.length > 0 ? log.placements().take(maxSegmentsLookedAt) : []),
    ]
    return [
      ...state.epochs.map((epoch) => capsuleMargin(state, epoch, isSound)),
      ...segments.map((segment) => segmentMargin(state, segment, isSound)),
    ]
  }

  #warning(outlook: Outlook, findings: readonly Finding[]): string | undefined {
    const { session, log, naming } = this.#parts
    const state = log.ledger.state(log.vault)
    if (!state || state.removal) return undefined
    const { servers, commitments } = state.committee
    const lost = servers.filter((server) =>
      [outlook.absent, outlook.withoutShare, outlook.gaveWrongShare].some((some) => some.includes(server)),
    )
    const fullSpare = servers.length - commitments.length
    const keys = { spare: fullSpare - lost.length, fullSpare }
    const [data] = this.#margins(outlook, findings)
      .filter(isOnTheBrink)
      .sort((a, b) => a.spare - b.spare)
    if (!data && !isOnTheBrink(keys)) return undefined

    const names = (peers: PeerId[]) =>
      peers
        .map((peer) => nameOf(session.directory, peer))
        .sort()
        .join(', ')
    const remedy = (spare: number, command: string) =>
      `${spare < 0 ? 'Bring those peers back, and then run' : 'Its owner mends that with'}: strew ${command} ${naming.argument}`
    const isPast = Math.min(keys.spare, data?.spare ?? 0) < 0
    const lacking =
      data && (data.unsound.length > 0 ? `out of reach or damaged on ${names(data.unsound)}` : 'on too few peers')
    return [
      `"${naming.name}" is ${isPast ? 'partly or wholly' : 'one loss from'} unreadable, as far as this device knows.`,
      ...(isOnTheBrink(keys)
        ? [`No share can be had from ${names(lost)}. ${remedy(keys.spare, 'vault reshare')}`]
        : []),
      ...(data ? [`Some data is ${lacking}. ${remedy(data.spare, 'repair')}`] : []),
      `To look again: strew status ${naming.argument}`,
    ].join('\n')
  }
}
