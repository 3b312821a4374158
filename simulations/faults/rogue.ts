import { toHex } from '../../crypto/bytes.ts'
import { sample } from '../../crypto/random.ts'
import { keyMethods } from '../../network/keys/protocol.ts'
import { type Ballot, type BallotPromise, maxRoundStep } from '../../network/log/ballots.ts'
import { type Action, type Entry, entryRecord, secretHash } from '../../network/log/entry.ts'
import { logMethods } from '../../network/log/protocol.ts'
import { latestEpochNumber, type VaultState } from '../../network/log/state.ts'
import { gather } from '../../network/quorum.ts'
import { call } from '../../network/rpc.ts'
import { prepareEpoch } from '../../owner-client/keys/new-epoch.ts'
import type { Session } from '../../owner-client/session.ts'
import type { Dice } from '../experiments/dice.ts'
import { pick } from './scenario.ts'
import type { User } from './users.ts'
import { type Chosen, placementsIn, type Witness } from './witness.ts'

/** A member, or a former one, who speaks to the key servers directly and keeps none of a client's manners. */
export class Rogue {
  readonly #user: User
  readonly #witness: Witness
  readonly #dice: Dice

  /** It knows the true log, so that being removed does not blind it. */
  constructor(user: User, witness: Witness, dice: Dice) {
    this.#user = user
    this.#witness = witness
    this.#dice = dice
  }

  get #session(): Session {
    return this.#user.client.session
  }

  act(): Promise<unknown> {
    const { tip } = this.#witness
    const acts: [string, () => Promise<unknown>][] = [
      ['asks for shares', () => this.#askForShares(tip.state)],
      ['asks for shares', () => this.#askForShares(tip.state)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
      ['opens a broken epoch', () => this.#openBrokenEpoch(tip.state)],
    ]
    return this.#user.attempt(...pick(this.#dice, acts))
  }

  #askForShares(state: VaultState) {
    const request = { vault: state.id, epoch: latestEpochNumber(state), ask: 1, skip: [] }
    return gather(state.committee.servers, (server) => call(this.#session, server, keyMethods.share, request))
  }

  /** Its key is not the one in the capsule, or it hides the earlier keys. */
  async #openBrokenEpoch({ id }: VaultState) {
    const { open } = await this.#user.open(id)
    const { action } = await prepareEpoch(open, await open.sync())
    action.epoch[pick(this.#dice, ['keyCheck', 'earlierKeys'] as const)] = this.#dice.random(32)
    await open.log.append(() => ({ actions: [action] }))
  }

  /** An entry with gibberish for its encrypted part, and with actions that a writer may or may not take. */
  #entryAfter(tip: Chosen, proposer: string): Entry {
    const { identity, certificate, transport, clock, random } = this.#session
    const { head } = tip.state
    const segments = placementsIn(tip).map(({ id }) => id)
    const actions = pick<Action[]>(this.#dice, [
      [],
      [],
      [{ type: 'retire', segments }],
      [{ type: 'refer', segments }],
      [
        { type: 'retire', segments },
        { type: 'release', segments },
      ],
      [{ type: 'member', user: this.#user.id, role: 'writer' }],
    ])
    const secret = random(80)
    const timeMs = Math.max(head.timeMs, clock.now())
    const place = { seq: head.seq + 1, previous: head.hash, timeMs, author: transport.self, certificate, proposer }
    return { signed: entryRecord.sign(identity, { ...place, actions, secretHash: secretHash(secret) }), secret }
  }

  /** Ignores what the promises call for, sends different entries in one ballot, and tells nobody of a decision. */
  async #abuseBallot(tip: Chosen) {
    const dice = this.#dice
    const { id: vault, head, committee } = tip.state
    const round = pick(dice, [0, 1, 2, maxRoundStep, 2 ** 40])
    const ballot: Ballot = { round, proposer: round === 0 ? head.proposer : toHex(dice.random(8)) }
    const slot = { vault, seq: head.seq + 1, ballot }
    const prepared = await gather(committee.servers, (server) => call(this.#session, server, logMethods.prepare, slot))
    const all = prepared.replies.flatMap(({ value }): BallotPromise[] =>
      value.status === 'promised' ? [value.promise] : [],
    )
    const promises = dice.chance(0.3) ? all.filter(({ accepted }) => !accepted) : all
    const entries = [this.#entryAfter(tip, ballot.proposer), this.#entryAfter(tip, ballot.proposer)]
    for (let pass = 0; pass < 2; pass++) {
      await gather(sample(dice.random, committee.servers, 1 + dice.below(committee.servers.length)), (server) =>
        call(this.#session, server, logMethods.accept, { ...slot, promises, entry: pick(dice, entries) }),
      )
    }
  }
}
