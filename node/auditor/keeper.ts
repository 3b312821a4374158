import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import type { Pace } from '../../network/pace.ts'
import { alive, call, RefusedPeerError } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { audit } from '../../protocol/audit/audit.ts'
import type { Finding, Subject } from '../../protocol/audit/protocol.ts'
import { Records } from '../../protocol/audit/records.ts'
import { callRoll, holdersOf, noteRoll, type Roll } from '../../protocol/audit/roll-call.ts'
import { failedShares } from '../../protocol/audit/share-audit.ts'
import { holds, type Verifier } from '../../protocol/audit/verifier.ts'
import { Lapses } from '../../protocol/lapses.ts'
import { majorityOf, type Placement } from '../../protocol/log/state.ts'
import { VaultLog } from '../../protocol/log/vault-log.ts'
import { gather, nameOf } from '../../protocol/quorum.ts'
import { Pass } from '../../protocol/repair/pass.ts'
import { repair } from '../../protocol/repair/repair.ts'
import { tidy } from '../../protocol/repair/tidy.ts'
import type { Balancer } from './balancer.ts'
import type { Books } from './books.ts'
import { Troubles } from './troubles.ts'

/** One round audits no more than this, so a large vault is audited in turn and its repairs never wait long. */
const maxPieceBytesPerRound = 256 * 2 ** 20
const maxSubjectsPerRound = 1000
const maxEpochsPerRound = 8
/** After this a round starts no more repairs. The next looks again at what is nearest to loss. */
const maxRepairingMs = 5 * 60_000
/** A peer that answers roll calls and not challenges counts as absent after so many audits in a row. */
const maxSilences = 3
const firstRetryMs = 2000

/** Looks after one vault: calls the roll, audits what is due, repairs, evens out, and frees what was abandoned. */
export class Keeper {
  readonly verifier: Verifier
  readonly troubles: Troubles
  /** Storage peers that asked to be heard, although the log may give them nothing. */
  readonly callers = new Set<PeerId>()
  readonly #balancer: Balancer
  readonly #books: Books
  readonly #place: PeerSurroundings
  readonly #vault: VaultId
  /** Repairs that failed or did not last. They wait twice as long each time, or until a holder comes or goes. */
  readonly #setbacks = new Map<Subject, { waitMs: number; untilMs: number }>()
  readonly #absences: Lapses
  readonly #silences: Lapses
  /** Findings from before this process. The books may be an old copy, so none is acted on until it is found again. */
  #inherited: Finding[]
  #attendance = ''
  #lastUnmet = ''

  constructor(
    books: Books,
    place: PeerSurroundings,
    vault: VaultId,
    pace: Pace,
    balancer: Balancer,
    signal: AbortSignal,
  ) {
    this.#balancer = balancer
    this.#books = books
    this.#place = place
    this.#vault = vault
    this.troubles = new Troubles(place, vault)
    this.verifier = {
      place: { ...place, certificate: undefined },
      log: new VaultLog(place, books.ledger, vault, undefined),
      records: new Records(books.database, vault),
      tokens: books.tokens,
      pace,
      signal,
    }
    this.#absences = new Lapses(books.database, place, vault, 'absent')
    this.#silences = new Lapses(books.database, place, vault, 'silent')
    this.#inherited = this.verifier.records.findings()
  }

  /** `over`: the vault is purged, or this peer is not its auditor. `more`: work was left for the next round. */
  async round(): Promise<'done' | 'more' | 'over'> {
    const { log, signal } = this.verifier
    // This comes first, so that an auditor which is itself cut off counts nobody as absent.
    const state = await log.sync().catch(async (error: unknown) => {
      if (kindOf(error) !== 'denied' || !(await this.#isWelcome())) throw error
    })
    if (!state || state.removal?.purged || state.auditor?.peer !== this.#place.transport.self) return 'over'
    const holders = holdersOf(state, log.ledger.placements(this.#vault))
    const asked = [...holders, ...this.callers]
    this.callers.clear()
    const roll = await callRoll(this.#place, state, asked, signal)
    this.#noteAbsences(roll, holders)
    noteRoll(this.verifier, roll)
    if ((await this.#tidy(roll)) === 'purged') return 'over'
    await this.#audit(roll, holders)
    this.#noteUnreliable()
    if ((await this.#repair(roll)) === 'more') return 'more'
    const pass = new Pass(this.verifier, roll, this.#gone(roll))
    return (await this.#balancer.even(pass, () => this.callers.size > 0)) ? 'more' : 'done'
  }

  /** Repair is about to empty these peers, and evening must not fill them again. */
  #noteUnreliable(): void {
    for (const { peer, flaw, stage } of this.verifier.records.findings())
      if (flaw === 'wrong' || stage === 'relapsed') this.#balancer.distrust(peer)
    for (const peer of this.#silences.overdue(maxSilences)) this.#balancer.distrust(peer)
  }

  /** Key servers refuse the entry if this peer's clock is wrong, and that must not stop the audits. */
  async #tidy(roll: Roll): Promise<'purged' | undefined> {
    const { log, signal } = this.verifier
    const { journal } = this.#place
    try {
      const { voided, purged } = await tidy(this.#place, log, roll, signal)
      if (voided.length > 0) journal.info('voided uploads', { vault: this.#vault, segments: voided.length })
      return purged ? 'purged' : undefined
    } catch (error) {
      if (signal.aborted || kindOf(error) !== 'invalid') throw error
      journal.warn('cannot free what was abandoned', { vault: this.#vault, reason: messageOf(error) })
      return undefined
    }
  }

  /** Tells a dismissal from key servers that refuse this peer's own proof, which may pass. */
  async #isWelcome(): Promise<boolean> {
    const { signal } = this.verifier
    const servers = this.#books.ledger.state(this.#vault)?.committee.servers ?? []
    const { replies } = await gather(servers, (server) => call(this.#place, server, alive, {}, { signal }))
    return replies.length >= majorityOf(servers)
  }

  #about(peer: PeerId) {
    return { vault: this.#vault, peer: nameOf(this.#place.directory, peer) }
  }

  #noteAbsences({ absent, present }: Roll, holders: ReadonlySet<PeerId>): void {
    const { journal } = this.#place
    const before = new Set(this.#absences.peers())
    const missed = [...absent.keys()].filter((peer) => holders.has(peer))
    for (const peer of missed.filter((peer) => !before.has(peer)))
      journal.info('a holder is absent', { ...this.#about(peer), reason: messageOf(absent.get(peer)) })
    for (const peer of [...before].filter((peer) => present.has(peer)))
      journal.info('a holder is back', this.#about(peer))
    this.#absences.note(missed, () => true)
  }

  async #audit(roll: Roll, holders: ReadonlySet<PeerId>): Promise<void> {
    const { clock, journal } = this.#place
    const { log } = this.verifier
    const vault = this.#vault
    const startMs = clock.now()
    const due = [...new Set([...this.#doubted(roll), ...this.#books.due(log.state)])].slice(0, maxSubjectsPerRound)
    if (due.length === 0) return
    const epochs = log.state.epochs.filter(({ capsule }) => due.includes(capsule.epoch)).slice(0, maxEpochsPerRound)
    const segments: Placement[] = []
    let bytes = 0
    for (const subject of due) {
      const segment = typeof subject === 'string' && log.ledger.placement(vault, subject)
      if (!segment || bytes >= maxPieceBytesPerRound) continue
      segments.push(segment)
      bytes += shapeOf(segment).pieceBytes
    }
    await this.#books.unsealTokens(
      log.state,
      segments.map(({ id }) => id),
    )
    const audited: Subject[] = []
    const onAudited = (subject: Subject) => void audited.push(subject)
    const { checked, checkedPieces, findings, silent, shares } = await audit(this.verifier, {
      roll,
      segments,
      epochs,
      onAudited,
    })
    this.#books.database.transaction(() => {
      for (const subject of audited) this.#books.markAudited(vault, subject, startMs)
      this.#silences.note([...silent.keys()], (peer) => checked.has(peer) || !holders.has(peer))
    })
    for (const { subject, peer, reason } of findings)
      journal.warn('a holder failed an audit', { ...this.#about(peer), subject, reason })
    this.#inherited = this.#inherited.filter(
      ({ subject, peer }) => !audited.includes(subject) || !roll.present.has(peer),
    )
    const failed = failedShares(shares)
    const next = "the vault's owner runs `strew vault reshare`"
    for (const { peer, reason } of failed)
      journal.warn('a key server failed an audit', { ...this.#about(peer), reason, next })
    journal.count('audited_pieces_total', checkedPieces)
    journal.count(
      'audited_shares_total',
      [...shares.values()].filter(({ status }) => status === 'sound').length + failed.length,
    )
    journal.count('audit_failures_total', findings.length + failed.length)
  }

  /** The subjects of the inherited findings that can be looked into now. */
  #doubted({ present }: Roll): Set<Subject> {
    const { log } = this.verifier
    this.#inherited = this.#inherited.filter(({ subject, peer }) => holds(log, subject, peer))
    return new Set(this.#inherited.flatMap(({ subject, peer }) => (present.has(peer) ? [subject] : [])))
  }

  /** The peers that are no longer waited for. One whose proof was refused gets no grace. */
  #gone({ absent }: Roll): Map<PeerId, string> {
    const gone = new Map<PeerId, string>()
    for (const peer of this.#silences.overdue(maxSilences)) gone.set(peer, 'it does not answer challenges')
    for (const peer of this.#absences.overdue()) gone.set(peer, 'it was absent for longer than repair.grace')
    for (const peer of this.#absences.peers()) {
      const error = absent.get(peer)
      if (error instanceof RefusedPeerError) gone.set(peer, `it is refused: ${error.message}`)
    }
    return gone
  }

  async #repair(roll: Roll): Promise<'done' | 'more'> {
    const { clock, journal, directory, timings } = this.#place
    const vault = this.#vault
    const endMs = clock.elapsed() + maxRepairingMs
    const gone = this.#gone(roll)
    const doubted = this.#doubted(roll)
    const attendance = [roll.absent, gone].map((peers) => [...peers.keys()].sort().join()).join('/')
    if (attendance !== this.#attendance) this.#setbacks.clear()
    this.#attendance = attendance
    const findings = this.verifier.records.findings()
    const relapsed = new Set(findings.flatMap(({ subject, stage }) => (stage === 'relapsed' ? [subject] : [])))
    let isPutOff = false
    const { rebuilt, unmet } = await repair(this.verifier, {
      roll,
      gone,
      admits: (subject) => {
        const isResting = (this.#setbacks.get(subject)?.untilMs ?? 0) > clock.elapsed()
        isPutOff ||= isResting
        return clock.elapsed() < endMs && !doubted.has(subject) && !isResting
      },
      onRebuilt: ({ subject, from, to, cause }) => {
        this.#balancer.giveWay()
        const peers = { from: from ? nameOf(directory, from) : undefined, to: nameOf(directory, to) }
        journal.info('repaired', { vault, subject, ...peers, cause })
        journal.count('repairs_total')
      },
    })
    const futile = new Set(unmet.filter((one) => one.futile).map(({ subject }) => subject))
    for (const { subject, from, to } of rebuilt) if (from === to && relapsed.has(subject)) futile.add(subject)
    for (const { subject } of rebuilt) if (!futile.has(subject)) this.#setbacks.delete(subject)
    for (const subject of futile) {
      const waitMs = Math.min(timings().auditEveryMs, 2 * (this.#setbacks.get(subject)?.waitMs ?? firstRetryMs / 2))
      this.#setbacks.set(subject, { waitMs, untilMs: clock.elapsed() + waitMs })
    }
    const reason = unmet[0]?.reason ?? ''
    if (reason && reason !== this.#lastUnmet) journal.warn('cannot repair', { vault, subjects: unmet.length, reason })
    this.#lastUnmet = reason
    if (reason || !isPutOff) this.troubles.unrepaired(reason || undefined)
    return clock.elapsed() < endMs ? 'done' : 'more'
  }
}
