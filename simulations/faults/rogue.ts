import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { sample } from '../../crypto/random.ts'
import { makeCapsule } from '../../crypto/threshold/capsule.ts'
import { ciphertextHash } from '../../crypto/threshold/formats.ts'
import { call } from '../../network/rpc.ts'
import type { Session } from '../../owner-client/device/session.ts'
import { codewordMethods, keyMethods } from '../../protocol/keys/protocol.ts'
import { type Ballot, type BallotPromise, maxRoundStep } from '../../protocol/log/ballots.ts'
import { type Action, type ActionOf, type Entry, entryRecord, secretHash } from '../../protocol/log/entry.ts'
import { addressOf, logMethods } from '../../protocol/log/protocol.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { gather } from '../../protocol/quorum.ts'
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
    if (!tip.state.epochOpen && this.#dice.chance(0.7))
      return this.#user.attempt('opens a broken epoch', () => this.#openBrokenEpoch(tip.state))
    const acts: [string, () => Promise<unknown>][] = [
      ['asks for shares', () => this.#askForShares(tip.state)],
      ['asks for shares', () => this.#askForShares(tip.state)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
      ['abuses a ballot', () => this.#abuseBallot(tip)],
    ]
    return this.#user.attempt(...pick(this.#dice, acts))
  }

  #askForShares(state: VaultState) {
    const { epoch, id: capsuleId } = present(state.epochs.at(-1)).capsule
    const request = { vault: state.id, epoch, capsuleId, generation: state.committee.generation, ask: 1, skip: [] }
    return gather(state.committee.servers, (server) => call(this.#session, server, keyMethods.share, request))
  }

  /** It has another key than its capsule, hides the earlier keys, has few holders, or gives each too little to open it. */
  async #openBrokenEpoch({ id }: VaultState) {
    const { open } = await this.#user.open(id)
    const state = await open.replica.sync()
    const flaw = pick(this.#dice, ['keyCheck', 'earlierKeys', 'few holders', 'hollow', 'hollow'] as const)
    const { action } = await open.epochs.prepare(state)
    if (flaw === 'few holders') action.receipts.length = state.committee.commitments.length
    else if (flaw === 'hollow') Object.assign(action, await this.#hollowCapsule(state, action))
    else action.epoch[flaw] = this.#dice.random(32)
    await open.log.append(() => ({ actions: [action] }))
  }

  async #hollowCapsule(state: VaultState, { epoch, receipts }: ActionOf<'epoch'>) {
    const { commitments } = state.committee
    const { id, ciphertexts } = makeCapsule(state.id, present(commitments[0]), commitments.length, this.#dice.random)
    const capsule = { ...epoch.capsule, id, ciphertextHashes: ciphertexts.map(ciphertextHash) }
    const request = { ...addressOf(state), capsule, ciphertexts: ciphertexts.map((one, i) => (i === 0 ? one : null)) }
    const holders = receipts.map(({ peer }) => peer)
    const { replies } = await gather(holders, (peer) => call(this.#session, peer, codewordMethods.keep, request))
    return {
      epoch: { ...epoch, capsule, keyCheck: this.#dice.random(32) },
      receipts: replies.map(({ value }) => value.receipt),
    }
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
