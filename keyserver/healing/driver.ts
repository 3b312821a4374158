import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { ConflictError, DamagedError, present, UnavailableError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { combineCommitments, isDealingOf } from '../../crypto/threshold/redistribution.ts'
import { call } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { wakeAuditor } from '../../protocol/audit/protocol.ts'
import { type Cheating, convicted, type Dealing, openDealing } from '../../protocol/heal/dealings.ts'
import { healMethods } from '../../protocol/heal/protocol.ts'
import type { ActionOf } from '../../protocol/log/entry.ts'
import {
  consent,
  type Endorsement,
  generationOf,
  type NewShares,
  type Plan,
  planHash,
  shareReceipt,
} from '../../protocol/log/plan.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { majorityOf, type VaultState } from '../../protocol/log/state.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import { type Failure, gather, shortfall } from '../../protocol/quorum.ts'
import { publicKeyOf } from '../logged-keys.ts'

/** A server that runs out of this goes on from where it was at the next try. */
const followWithinMs = 10 * 60_000
/** A voter calls the other servers and the successors before it answers, and a holder the dealers. */
const stepWithinMs = 45_000

type Shares = NonNullable<ActionOf<'heal'>['shares']>

/** What one try has learned, for the next plan. */
export interface Lessons {
  suggested: PeerId[]
  evidence: Map<PeerId, Cheating>
}

/**
 * Takes one plan from consent to the log. It sees commitments and signatures, and never another server's part. Nothing
 * counts until its one entry is decided, so it may stop at any step, and any number of servers may try at once.
 */
export class Driver {
  readonly #place: Surroundings
  readonly #log: VaultLog
  readonly #state: VaultState
  readonly #plan: Plan
  readonly #lessons: Lessons
  readonly #signal: AbortSignal

  constructor(
    place: Surroundings,
    log: VaultLog,
    state: VaultState,
    change: Plan['change'],
    lessons: Lessons,
    signal: AbortSignal,
  ) {
    this.#place = place
    this.#log = log
    this.#state = state
    this.#plan = { basis: present(state.healing).basis, driver: place.transport.self, timeMs: 0, change }
    this.#lessons = lessons
    this.#signal = signal
  }

  /** Returns whether the change was made. If not, another plan is called for, and the lessons may say which. */
  async run(): Promise<boolean> {
    const plan = this.#plan
    const { change } = plan
    if (change.kind === 'shares') await this.#spreadLog(change)
    plan.timeMs = Math.floor(this.#place.clock.now())
    const given = await this.#gatherConsents()
    if (!given) return false
    const { consents, dealings } = given
    const shares = change.kind === 'shares' ? await this.#redistribute(change, consents, dealings) : undefined
    if (shares === 'cheated') return false
    const action: ActionOf<'heal'> = { type: 'heal', plan, consents, shares: shares === 'crowded' ? undefined : shares }
    const isCurrent = ({ healing, removal }: VaultState) =>
      !removal?.purged && equalBytes(present(healing).basis, plan.basis)
    const seq = await this.#log.append((now) => (isCurrent(now) ? { actions: [action] } : undefined), this.#signal)
    await this.#log.flush()
    if (change.kind === 'auditor') await wakeAuditor(this.#place, this.#log.state, this.#signal)
    return seq !== undefined && shares !== 'crowded'
  }

  #options(timeoutMs: number) {
    return { signal: this.#signal, timeoutMs }
  }

  /** A successor must have the log. One of the present servers may have lost it. */
  async #spreadLog({ cause, servers }: NewShares): Promise<void> {
    const isNew = (server: PeerId) => !this.#state.committee.servers.includes(server)
    const request = addressOf(this.#state)
    const follow = (server: PeerId) =>
      call(
        this.#place,
        server,
        healMethods.follow,
        request,
        this.#options(isNew(server) || cause === 'missing' ? followWithinMs : stepWithinMs),
      )
    const { failures } = await gather(servers, follow)
    const unready = failures.filter(({ peer }) => isNew(peer))
    if (unready.length > 0) throw this.#shortfall('successors needed fetched the log', unready.length, 0, unready)
  }

  #shortfall(wanted: string, needed: number, reached: number, failures: readonly Failure[]) {
    this.#signal.throwIfAborted()
    return shortfall(this.#place.directory, { wanted, needed, reached, failures })
  }

  /** Undefined if voters have named successors that this server had not considered. */
  async #gatherConsents(): Promise<{ consents: Endorsement[]; dealings: Dealing[] } | undefined> {
    const { id: vault, committee } = this.#state
    const { suggested, evidence } = this.#lessons
    const hashOfPlan = planHash(vault, this.#plan)
    const request = { ...addressOf(this.#state), plan: this.#plan, evidence: [...evidence.values()] }
    const considered = suggested.length
    const { replies, failures } = await gather(committee.servers, async (server) => {
      const reply = await call(this.#place, server, healMethods.consent, request, this.#options(stepWithinMs))
      if (reply.status === 'others first') {
        suggested.push(...reply.peers.filter((peer) => !suggested.includes(peer)))
        throw new ConflictError('it finds others ahead in the line of succession')
      }
      const dealings = reply.dealings.map((signed) => openDealing(signed, vault))
      const isOwn = dealings.every(({ dealer, plan }) => dealer === server && equalBytes(plan, hashOfPlan))
      if (
        !isOwn ||
        reply.consent.server !== server ||
        consent.signers([reply.consent], hashOfPlan, [server]).length === 0
      )
        throw new DamagedError('its consent is not valid')
      return { consent: reply.consent, dealings }
    })
    const needed = majorityOf(committee.servers)
    if (replies.length >= needed)
      return {
        consents: replies.map(({ value }) => value.consent),
        dealings: replies.flatMap(({ value }) => value.dealings),
      }
    if (suggested.length > considered) return undefined
    throw this.#shortfall('key servers needed consented', needed, replies.length, failures)
  }

  /** A threshold of dealings of one generation, the present one first. `doubted` dealers serve only for want of others. */
  #choose(dealings: readonly Dealing[], doubted: readonly PeerId[]): Dealing[] {
    const { committee, healing } = this.#state
    const nameOf = ({ servers, commitments }: Dealing['source']) =>
      toHex(hash('dealt source', encodeRecord({ servers, commitments })))
    const suspicion = ({ dealer }: Dealing) =>
      (healing?.cheats.includes(dealer) ? 2 : 0) + Number(doubted.includes(dealer))
    const usable = dealings.filter(
      ({ dealer, source }) =>
        !this.#lessons.evidence.has(dealer) && equalBytes(publicKeyOf(source), publicKeyOf(committee)),
    )
    const sources = Map.groupBy(usable, ({ source }) => nameOf(source))
    const groups = [sources.get(nameOf(committee)) ?? [], ...sources.values()].map((group) =>
      [...new Map(group.map((one) => [one.dealer, one])).values()].sort((a, b) => suspicion(a) - suspicion(b)),
    )
    const threshold = committee.commitments.length
    const enough = groups.find(({ length }) => length >= threshold)
    if (enough) return enough.slice(0, threshold)
    throw new UnavailableError(
      `${Math.max(...groups.map(({ length }) => length))} of the ${threshold} key servers needed dealt their share`,
    )
  }

  /** Tries one set of dealers after another. A cheat calls for a new plan, so that the log names it. */
  async #redistribute(
    change: NewShares,
    consents: Endorsement[],
    offered: readonly Dealing[],
  ): Promise<Shares | 'cheated' | 'crowded'> {
    const { evidence } = this.#lessons
    const known = evidence.size
    for (const { dealer, signed } of offered.filter((one) => !isDealingOf(one.source.commitments, one)))
      evidence.set(dealer, { dealing: signed })
    const doubted: PeerId[] = []
    let failure: unknown
    for (let tried = ''; evidence.size === known; ) {
      const dealings = this.#choose(offered, doubted)
      const dealers = dealings
        .map(({ dealer }) => dealer)
        .sort()
        .join()
      if (dealers === tried) throw failure
      tried = dealers
      const { shares, isCrowded, failures } = await this.#handOut(change, consents, dealings, doubted)
      const isSeated = (peer: PeerId) => this.#state.committee.servers.includes(peer)
      const isEnough = shares.receipts.length >= change.holders && failures.every(({ peer }) => isSeated(peer))
      if (evidence.size > known) break
      if (isEnough) return shares
      if (isCrowded) return 'crowded'
      failure = this.#shortfall('key servers needed took a new share', change.holders, shares.receipts.length, failures)
    }
    return 'cheated'
  }

  async #handOut(change: NewShares, consents: Endorsement[], dealings: readonly Dealing[], doubted: PeerId[]) {
    const { id: vault, committee } = this.#state
    const commitments = combineCommitments(dealings)
    const generation = generationOf(vault, this.#plan, commitments)
    const request = {
      ...addressOf(this.#state),
      plan: this.#plan,
      consents,
      dealings: dealings.map(({ signed }) => signed),
    }
    let isCrowded = false
    const { replies, failures } = await gather(change.servers, async (server) => {
      const reply = await call(this.#place, server, healMethods.take, request, this.#options(stepWithinMs))
      if (
        reply.status === 'taken' &&
        reply.receipt.server === server &&
        shareReceipt.signers([reply.receipt], generation, [server]).length > 0
      )
        return reply.receipt
      if (reply.status === 'cheated') {
        const cheat = await convicted(vault, reply.evidence)
        if (committee.servers.includes(cheat)) this.#lessons.evidence.set(cheat, reply.evidence)
      }
      if (reply.status === 'starved') doubted.push(...reply.failed.map(({ peer }) => peer))
      isCrowded ||= reply.status === 'crowded'
      throw reply.status === 'taken'
        ? new DamagedError('its receipt is not valid')
        : new UnavailableError(`it was ${reply.status}`)
    })
    return { shares: { commitments, receipts: replies.map(({ value }) => value) }, isCrowded, failures }
  }
}
