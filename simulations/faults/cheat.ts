import { toHex } from '../../crypto/bytes.ts'
import { present, StrewError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { encodeRecord } from '../../crypto/record.ts'
import type { Signed } from '../../crypto/signature.ts'
import { dealKey } from '../../crypto/threshold/sharing.ts'
import { Driver } from '../../keyserver/healing/driver.ts'
import { call, methodNameIn } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { dealingRecord, openDealing, partRecord } from '../../protocol/heal/dealings.ts'
import { healMethods } from '../../protocol/heal/protocol.ts'
import { signPromise } from '../../protocol/log/ballots.ts'
import { entryHash } from '../../protocol/log/entry.ts'
import { fewestHolders } from '../../protocol/log/heal-rules.ts'
import { Ledger } from '../../protocol/log/ledger.ts'
import { consent, generationOf, type NewShares, type Plan, planHash, shareReceipt } from '../../protocol/log/plan.ts'
import { addressOf, logMethods } from '../../protocol/log/protocol.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { VaultLog } from '../../protocol/log/vault-log.ts'
import { gather } from '../../protocol/quorum.ts'
import type { Dice } from '../experiments/dice.ts'
import type { Host } from './host.ts'
import { flipped } from './rot.ts'
import { pick } from './scenario.ts'
import { valueIn } from './wire.ts'
import type { Witness } from './witness.ts'
import type { World } from './world.ts'

/**
 * A key server that votes honestly, and cheats in every step of a change of shares: as a dealer, as a holder and as the
 * driver. Its `friend` is a certified key server that has no right to a seat, and would take any share.
 */
export class Cheat {
  readonly #world: World
  readonly #witness: Witness
  readonly #host: Host
  readonly #friend: Host
  readonly #dice: Dice

  constructor(world: World, witness: Witness, host: Host, friend: Host) {
    this.#world = world
    this.#witness = witness
    this.#host = host
    this.#friend = friend
    this.#dice = world.dice('cheat')
    host.faulty = true
    host.lie = this.#lies()
  }

  #lies(): NonNullable<Host['lie']> {
    const dice = this.#dice
    const { identity, id } = this.#host
    const rate = pick(dice, [0.2, 0.6, 1])
    return ({ method, from }, answer) => {
      const isChance = method.startsWith('healing.') && from.id !== id && dice.chance(rate)
      const reply =
        isChance && valueIn<{ reply?: { part?: Signed; dealings?: Signed[]; receipt?: unknown } }>(answer.head).reply
      if (!reply) return answer
      const instead = (told: unknown) => {
        this.#world.count('fault: cheat')
        return { ...answer, head: encodeRecord(told) }
      }
      if (reply.part && dice.chance(0.3)) return instead({ error: { kind: 'not-found', message: 'it has none' } })
      if (reply.part) {
        const right = partRecord.peek(reply.part)
        return instead({ reply: { part: partRecord.sign(identity, { ...right, part: flipped(dice, right.part) }) } })
      }
      if (reply.dealings && dice.chance(0.3)) {
        const ofAnotherKey = (signed: Signed) => {
          const right = dealingRecord.peek(signed)
          const { commitments } = dealKey(right.commitments.length, right.source.servers.length, dice.random)
          return dealingRecord.sign(identity, { ...right, commitments })
        }
        return instead({ reply: { ...reply, dealings: reply.dealings.map(ofAnotherKey) } })
      }
      if (!reply.receipt || dice.chance(0.7)) return answer
      const failed = this.#witness.tip.state.committee.servers.map((peer) => ({ peer, reason: 'it gave nothing' }))
      return instead({ reply: pick(dice, [{ status: 'starved', failed }, { status: 'crowded' }]) })
    }
  }

  async act(): Promise<void> {
    const { state } = this.#witness.tip
    if (!this.#host.life.alive || !state.committee.servers.includes(this.#host.id)) return
    const dice = this.#dice
    const victim = pick(
      dice,
      state.committee.servers.filter((server) => server !== this.#host.id),
    )
    const spare = this.#world
      .withRole('keyserver')
      .find(({ id }) => id !== this.#friend.id && !state.committee.servers.includes(id))
    const acts: [string, () => Promise<unknown>][] = [
      ['seats its friend', () => this.#usurp(state, victim)],
      ['unseats a server', () => this.#drive(this.#change(state, victim, spare?.id))],
      ['leaves a server out', () => this.#drive(this.#change(state), victim)],
      [
        'drives two changes',
        () =>
          Promise.all(
            [0, 1].map(() => this.#drive({ ...this.#change(state), holders: state.committee.servers.length })),
          ),
      ],
    ]
    const [what, act] = pick(dice, acts)
    this.#world.note(`${this.#host.name} ${what}`)
    this.#world.count('fault: cheat')
    await act().catch((error: unknown) => {
      if (!(error instanceof StrewError)) throw error
    })
  }

  #change({ committee }: VaultState, victim?: PeerId, successor?: PeerId): NewShares {
    const servers = committee.servers.map((server) => (server === victim && successor) || server)
    const leaving = victim && successor ? [{ peer: victim, why: 'absent' as const }] : []
    const cause = leaving.length > 0 ? 'seats' : pick(this.#dice, ['schedule', 'schedule', 'missing'] as const)
    return { kind: 'shares', cause, servers, leaving, holders: fewestHolders(committee), cheats: [] }
  }

  /** The production driver, with a plan of the cheat's choice, and with no share for `starved`. */
  async #drive(change: NewShares, starved?: PeerId): Promise<void> {
    const own = this.#world.surroundingsOf(this.#host)
    const place: Surroundings = {
      ...own,
      transport: {
        ...own.transport,
        call: (peer, service, request, signal) =>
          peer === starved && methodNameIn(request.head) === 'take'
            ? Promise.reject(new UnavailableError('it is left out'))
            : own.transport.call(peer, service, request, signal),
      },
    }
    using ledger = Ledger.temporary({ keepsHistory: false, needsSecrets: true })
    const { id, committee } = this.#witness.tip.state
    const log = new VaultLog(place, ledger, id, undefined)
    const { state } = await log.read(committee.servers)
    // Its ledger is gone when this returns, and answers that come later would find that.
    try {
      await new Driver(
        place,
        log,
        state,
        change,
        { suggested: [], evidence: new Map() },
        new AbortController().signal,
      ).run()
    } finally {
      await this.#world.scheduler.sleep(120_000, this.#host.life)
    }
  }

  /** Goes through every step whatever the others say, and passes its entry off as one that may be decided. */
  async #usurp(state: VaultState, victim: PeerId): Promise<void> {
    const dice = this.#dice
    const place = this.#world.surroundingsOf(this.#host)
    const { id: vault, committee, head } = state
    const { identity, clock } = place
    const away = committee.servers.find((server) => !this.#world.hosts.get(server)?.life.alive)
    const change = this.#change(state, away ?? victim, this.#friend.id)
    const plan: Plan = { basis: present(state.healing).basis, driver: this.#host.id, timeMs: clock.now(), change }
    const address = addressOf(state)
    const asked = await gather(committee.servers, (server) =>
      call(place, server, healMethods.consent, { ...address, plan, evidence: [] }),
    )
    const given = asked.replies.flatMap(({ value }) => (value.status === 'given' ? value : []))
    const own = [identity, this.#friend.identity]
    const consents = [...given.map((one) => one.consent), ...own.map((key) => consent.sign(key, planHash(vault, plan)))]
    const friend = this.#world.surroundingsOf(this.#friend)
    for (const { dealer, id: dealing } of given
      .flatMap(({ dealings }) => dealings)
      .map((signed) => openDealing(signed, vault)))
      call(friend, dealer, healMethods.part, { ...address, plan, consents, dealing }).catch(() => {})

    const { commitments } = committee
    const receipts = own.map((key) => shareReceipt.sign(key, generationOf(vault, plan, commitments)))
    using ledger = Ledger.temporary({ keepsHistory: false, needsSecrets: true })
    const actions = [{ type: 'heal' as const, plan, consents, shares: { commitments, receipts } }]
    const entry = new VaultLog(place, ledger, vault, undefined).sign(state, Math.max(head.timeMs, clock.now()), {
      actions,
    })
    const ballot = { round: 100, proposer: toHex(dice.random(8)) }
    const slot = { vault, seq: head.seq + 1 }
    const others = committee.servers.filter((server) => server !== this.#host.id)
    const prepared = await gather(others, (server) => call(place, server, logMethods.prepare, { ...slot, ballot }))
    const forged = signPromise(identity, slot, ballot, { ballot: { ...ballot, round: 99 }, hash: entryHash(entry) })
    const promises = [
      forged,
      ...prepared.replies.flatMap(({ value }) => (value.status === 'promised' ? value.promise : [])),
    ]
    await gather(committee.servers, (server) =>
      call(place, server, logMethods.accept, { ...slot, ballot, entry, promises }),
    )
  }
}
