import { toHex } from '../../crypto/bytes.ts'
import { messageOf, present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Budget } from '../../platform/turns.ts'
import { describeHealed } from '../../protocol/heal/describe.ts'
import type { WatchedRole } from '../../protocol/heal/protocol.ts'
import { ForkError } from '../../protocol/log/forks.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { VaultLog } from '../../protocol/log/vault-log.ts'
import { nameOf } from '../../protocol/quorum.ts'
import { Driver, type Lessons } from './driver.ts'
import type { Finding, Judge } from './judge.ts'
import { type HealingParts, isInCare } from './routes.ts'
import type { Watch } from './watch.ts'

const pauseBoundsMs = { least: 500, most: 60_000 }
/** Each key server lets those in the seats before it try first, for this long each. */
const turnMs = 4000
/** Once it has consented to another's plan, it lets that one finish. */
const deferMs = 15_000
const vaultsAtOnce = 4
/** A cheat, or a successor that the driver had not met, takes one more plan each. */
const maxPlansPerLook = 4

/** One vault in this server's care. */
interface Ward {
  /** All that the last look rested on and that can be had without a call. */
  situation: string
  /** By `clock.elapsed`. */
  lookAtMs: number
  retryMs: number
  hasDeferred: boolean
  looking?: Promise<void> | undefined
  /** What only a human can mend. */
  trouble?: string | undefined
  failure?: string | undefined
  isHeldUp?: boolean
}

/** Looks after the key servers and the auditor of each vault that this server has a seat in. */
export class Healer {
  readonly #parts: HealingParts & { watch: Watch; judge: Judge }
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #wards = new Map<VaultId, Ward>()
  readonly #looks = new Budget(vaultsAtOnce)

  constructor(parts: HealingParts & { watch: Watch; judge: Judge }, place: PeerSurroundings, signal: AbortSignal) {
    this.#parts = parts
    this.#place = place
    this.#signal = signal
  }

  pauseMs(): number {
    const { auditEveryMs, repairGraceMs } = this.#place.timings()
    return Math.max(pauseBoundsMs.least, Math.min(pauseBoundsMs.most, auditEveryMs, repairGraceMs / 2))
  }

  troubleOf(vault: VaultId): string | undefined {
    return this.#wards.get(vault)?.trouble
  }

  /** Only once in a situation, or a driver that never finishes would keep the others from trying. */
  defer(vault: VaultId): void {
    const ward = this.#wards.get(vault)
    if (!ward || ward.hasDeferred || ward.looking) return
    ward.hasDeferred = true
    ward.lookAtMs = this.#place.clock.elapsed() + deferMs
  }

  #seats(): VaultState[] {
    const { logs } = this.#parts
    const states = logs.ledger.vaults().flatMap((vault) => logs.ledger.state(vault) ?? [])
    return states.filter((state) => isInCare(this.#parts, state))
  }

  /** Calls each fellow once, and starts a look at the vaults that are due one. */
  async round(): Promise<void> {
    const { watch, judge, room } = this.#parts
    const { directory, clock, journal } = this.#place
    const before = this.#seats()
    const watched = new Map<PeerId, WatchedRole>([
      ...before.flatMap(({ auditor }) => (auditor ? [[auditor.peer, 'auditor'] as const] : [])),
      ...before.flatMap(({ committee }) => committee.servers.map((server) => [server, 'keyserver'] as const)),
    ])
    await room.reserve.backing(() => watch.round(watched))
    const readyOf = async (role: WatchedRole) =>
      before.length > 0 ? (await directory.ready(role, 0, this.#signal)).map(({ id }) => id).sort() : []
    const ready = { keyserver: await readyOf('keyserver'), auditor: await readyOf('auditor') }
    // A vault whose key servers have just changed waits for the next round, in which all of them are called.
    const seats = this.#seats()
    for (const state of seats.filter(({ committee }) => committee.servers.every((server) => watched.has(server)))) {
      const ward = this.#update(state, ready)
      if (ward.looking || ward.lookAtMs > clock.elapsed()) continue
      ward.looking = this.#looks
        .run(1, () => this.#look(state.id, ward), this.#signal)
        .catch((error: unknown) => this.#noteFailure(state.id, ward, error))
        .finally(() => {
          ward.looking = undefined
        })
    }
    const seated = new Set(seats.map(({ id }) => id))
    for (const [vault, { looking }] of this.#wards) {
      if (seated.has(vault) || looking) continue
      this.#wards.delete(vault)
      judge.forget(vault)
      journal.problem(`heal/${vault}`, undefined)
    }
  }

  /** Brings the next look forward if there is new cause for one. */
  #update(state: VaultState, ready: Record<WatchedRole, PeerId[]>): Ward {
    const { watch, judge } = this.#parts
    const { clock, transport } = this.#place
    const { basis, cheats } = present(state.healing)
    const { servers } = state.committee
    const nowMs = clock.elapsed()
    const idle = { situation: '', lookAtMs: Number.POSITIVE_INFINITY, retryMs: 0, hasDeferred: false }
    const ward: Ward = this.#wards.get(state.id) ?? idle
    this.#wards.set(state.id, ward)
    const isHeldUp = judge.review(state)
    if (isHeldUp !== (ward.isHeldUp ?? false)) this.#tell(state.id, Object.assign(ward, { isHeldUp }), ward.trouble)
    const answering = servers.filter((server) => watch.answers(server))
    const departing = servers.filter((server) => watch.departures(server).length > 0 || cheats.includes(server))
    const doubted = judge.proofs.doubted(state)
    const causes = [
      departing.length > 0 && `${departing} may go to ${ready.keyserver}`,
      judge.lacksAuditor(state) && `the auditor may be ${ready.auditor}`,
      doubted.length > 0 && `${doubted} may lack a share`,
      state.healing?.order.heal !== 'off' && judge.areSharesDue(state) && 'shares are due',
    ].filter(Boolean)
    const situation = [toHex(basis), ...answering, ...causes].join()
    const isDoubtedAgain = doubted.length > 0 && ward.lookAtMs === idle.lookAtMs
    if (ward.looking || (situation === ward.situation && !isDoubtedAgain)) return ward
    ward.situation = situation
    if (causes.length === 0) {
      this.#tell(state.id, ward, undefined)
      return Object.assign(ward, { ...idle, situation })
    }
    const turn = [...answering.filter((server) => !departing.includes(server)), transport.self].indexOf(transport.self)
    return Object.assign(ward, {
      lookAtMs: nowMs + turn * turnMs,
      retryMs: 0,
      hasDeferred: false,
    })
  }

  /** Until all is well, it looks again after twice the time. */
  #retry(ward: Ward): void {
    const { clock, timings } = this.#place
    const { auditEveryMs, repairGraceMs } = timings()
    ward.retryMs = Math.max(this.pauseMs(), Math.min(2 * ward.retryMs, auditEveryMs, repairGraceMs))
    ward.lookAtMs = clock.elapsed() + ward.retryMs
  }

  #noteFailure(vault: VaultId, ward: Ward, error: unknown): void {
    if (this.#signal.aborted) return
    this.#retry(ward)
    const reason = messageOf(error).replace(/\s+/g, ' ')
    if (reason !== ward.failure) this.#place.journal.warn('cannot heal a vault yet', { vault, reason })
    ward.failure = reason
    this.#place.journal.count('heal_failures_total')
    const isLasting = error instanceof ForkError || ward.retryMs >= this.#place.timings().auditEveryMs
    if (isLasting) this.#tell(vault, ward, `The key servers of vault ${vault} cannot heal it: ${reason}`)
  }

  #tell(vault: VaultId, ward: Ward, trouble: string | undefined): void {
    ward.trouble = trouble
    const heldUp = `The new shares of vault ${vault} are overdue. A key server is often away, or holds them up.`
    this.#place.journal.problem(`heal/${vault}`, trouble ?? (ward.isHeldUp ? heldUp : undefined))
  }

  async #look(vault: VaultId, ward: Ward): Promise<void> {
    const { logs, judge } = this.#parts
    const { journal, directory } = this.#place
    const log = new VaultLog(this.#place, logs.ledger, vault, undefined)
    const lessons: Lessons = { suggested: [], evidence: new Map() }
    for (let plans = 0; plans < maxPlansPerLook; plans++) {
      const state = await log.sync()
      if (!logs.serves(state) || state.removal?.purged) return
      const hearsay = { suggested: lessons.suggested, cheats: [...lessons.evidence.keys()] }
      const keys = await judge.findNewShares(state, hearsay)
      const audits = 'change' in keys ? keys : await judge.findAuditor(state, hearsay)
      if (toHex(present(log.state.healing).basis) !== toHex(present(state.healing).basis)) continue
      if (!('change' in audits)) return this.#rest(state, ward, keys, audits)
      const isMade = await new Driver(this.#place, log, state, audits.change, lessons, this.#signal).run()
      for (const cheat of lessons.evidence.keys())
        if (!hearsay.cheats.includes(cheat))
          journal.warn('a key server dealt wrongly', { vault, peer: nameOf(directory, cheat) })
      if (!isMade) continue
      journal.info('healed', { vault, change: describeHealed(directory, present(log.state.healing?.changes.at(-1))) })
      journal.count('heals_total')
      break
    }
    this.#retry(ward)
  }

  #rest(state: VaultState, ward: Ward, keys: Finding, audits: Finding): void {
    const names = (peers: PeerId[]) => peers.map((peer) => nameOf(this.#place.directory, peer)).join(', ')
    const what = state.escrow ? `The passphrase escrow of ${state.owner}` : `Vault ${state.id}`
    const byOwner = state.escrow ? 'strew recovery set' : `strew vault reshare ${state.id}`
    const remedies = {
      any: 'no other key server is ready. Enrol one',
      listed: 'no listed key server is ready. Bring one up, or have the owner list another with `--successor`',
      off: `its healing is off. Its owner runs \`${byOwner}\``,
    }
    const troubles = [
      'vacant' in keys &&
        `${what} should give up ${names(keys.vacant)}, and ${remedies[present(state.healing).order.heal]}.`,
      'vacant' in audits &&
        audits.vacant.length > 0 &&
        `${what} should give up the auditor ${names(audits.vacant)}, and no other is ready that its standing order allows.`,
    ]
    this.#tell(state.id, ward, troubles.filter(Boolean).join(' ') || undefined)
    ward.failure = undefined
    // A new auditor shows in the situation, so the want of one alone is no cause to look again.
    if ('idle' in keys && keys.idle === 'well') Object.assign(ward, { retryMs: 0, lookAtMs: Number.POSITIVE_INFINITY })
    else this.#retry(ward)
  }

  async stopped(): Promise<void> {
    await Promise.all([...this.#wards.values()].map(({ looking }) => looking))
  }
}
