import { toHex } from '../../crypto/bytes.ts'
import { messageOf, present } from '../../crypto/errors.ts'
import type { PeerId, SegmentId, UserId } from '../../crypto/ids.ts'
import { shareIdOf } from '../../keyserver/logged-keys.ts'
import type { RequestOf } from '../../network/rpc.ts'
import type { Incoming } from '../../network/transport.ts'
import { pathOf } from '../../node/storage/piece-file.ts'
import type { healMethods } from '../../protocol/heal/protocol.ts'
import type { keyMethods } from '../../protocol/keys/protocol.ts'
import { type ActionOf, type Entry, entryHash } from '../../protocol/log/entry.ts'
import type { Plan } from '../../protocol/log/plan.ts'
import type { logMethods } from '../../protocol/log/protocol.ts'
import { applyEntry, applyFirstEntry } from '../../protocol/log/rules.ts'
import { latestEpochNumber, type Placement, type SegmentState, type VaultState } from '../../protocol/log/state.ts'
import type { Call, Host } from './host.ts'
import type { Scenario } from './scenario.ts'
import { checkAccusation } from './users.ts'
import { valueIn } from './wire.ts'
import type { World } from './world.ts'

/** An entry that a majority accepted in one ballot, whether or not anyone learnt of that. */
export interface Chosen {
  before: Chosen | undefined
  state: VaultState
  segments: ReadonlyMap<SegmentId, SegmentState>
  /** Kept apart from the log's rules, so that a mistake in those shows. */
  roles: ReadonlyMap<UserId, string>
}

const isMajority = (count: number, { committee }: VaultState) => 2 * count > committee.servers.length

/** Whether `entry` is `tip`, or comes before it. */
export function leadsTo(entry: Chosen, tip: Chosen | undefined): boolean {
  return (
    tip !== undefined && (tip === entry || (tip.state.head.seq > entry.state.head.seq && leadsTo(entry, tip.before)))
  )
}

const hasServed = (server: PeerId, at: Chosen | undefined): boolean =>
  at !== undefined && (at.state.committee.servers.includes(server) || hasServed(server, at.before))

export const placementsIn = ({ segments }: Chosen): Placement[] =>
  [...segments.values()].filter((segment) => segment.status !== 'gone')

/** Works out the true log from the key servers' votes on the wire, and holds what the hosts do against it. */
export class Witness {
  /** The last entry of each branch. There is one unless the log has forked. */
  tips: Chosen[] = []
  readonly #world: World
  readonly #mayFork: boolean
  /** Whether a server that is up and in reach is sure to be heard. */
  readonly #isQuiet: boolean
  readonly #chosen = new Map<string, Chosen>()
  readonly #votes = new Map<string, Set<string>>()
  /** The pieces that their holders removed, as "peer path". */
  readonly #freed = new Set<string>()

  constructor(
    world: World,
    { lyingKeyServer, rollback, noise }: Pick<Scenario, 'lyingKeyServer' | 'rollback' | 'noise'>,
  ) {
    this.#isQuiet = noise.lost === 0 && noise.late === 0
    this.#world = world
    this.#mayFork = lyingKeyServer || rollback
    // A log that goes back can name pieces which were rightly freed.
    for (const host of rollback ? [] : world.withRole('storage')) {
      host.disk.onChange = (path, change) => {
        if (!path.startsWith('pieces/')) return
        if (change === 'published') return void this.#freed.delete(`${host.id} ${path}`)
        world.count('pieces freed')
        this.#freed.add(`${host.id} ${path}`)
        this.#checkFreed()
      }
    }
  }

  /** For when a mend is about to choose a branch, which may be one that was given up. */
  forgetFreed(): void {
    this.#freed.clear()
  }

  get tip(): Chosen {
    return present(this.tips.at(-1), 'the log')
  }

  see({ from, to, method, request }: Call, answer: Incoming): void {
    if (!['log.accept', 'log.rule', 'keys.deal', 'keys.share', 'healing.part'].includes(method)) return
    const { reply } = valueIn<{ reply?: { status?: string } }>(answer.head)
    if (!reply) return
    const asked = <Method>() => valueIn<{ request: RequestOf<Method> }>(request.head).request
    if (method === 'keys.deal') this.#begin(asked<typeof keyMethods.deal>().first)
    else if (method === 'healing.part') this.#checkPart(to, from, asked<typeof healMethods.part>().plan)
    else if (method === 'keys.share') this.#checkShare(to, from, asked<typeof keyMethods.share>().epoch)
    else if (method === 'log.rule' || reply.status === 'accepted') this.#vote(to, asked<typeof logMethods.accept>())
  }

  #begin(first: Entry | undefined): void {
    if (!first || this.tips.length > 0) return
    const { state } = applyFirstEntry(first)
    this.#add({ before: undefined, state, segments: new Map(), roles: new Map([[state.owner, 'owner']]) })
  }

  #add(chosen: Chosen): void {
    this.#chosen.set(toHex(chosen.state.head.hash), chosen)
    this.tips = [...this.tips.filter((tip) => tip !== chosen.before), chosen]
  }

  #vote(server: Host, { ballot, entry }: Pick<RequestOf<typeof logMethods.accept>, 'ballot' | 'entry'>): void {
    const hash = toHex(entryHash(entry))
    if (this.#chosen.has(hash)) return
    const name = `${hash} ${ballot.round} ${ballot.proposer}`
    const voters = (this.#votes.get(name) ?? new Set()).add(server.id)
    this.#votes.set(name, voters)
    const { seq, previous } = valueIn<{ seq: number; previous: Uint8Array }>(entry.signed.body)
    const before = this.#chosen.get(toHex(previous))
    if (!before) this.#world.fail('forged entry', `${server.name} voted for an entry ${seq} that follows none`)
    if (!before || !isMajority(before.state.committee.servers.filter((id) => voters.has(id)).length, before.state))
      return
    if (!this.tips.includes(before)) {
      this.#world.count('forks')
      if (!this.#mayFork) this.#world.fail('decided twice', `two entries have a majority's votes in slot ${seq}`)
    }
    try {
      this.#add(this.#follow(before, entry))
    } catch (error) {
      this.#world.fail('forged entry', `entry ${seq} was decided, but ${messageOf(error)}`)
    }
    this.#checkFreed()
  }

  #follow(before: Chosen, entry: Entry): Chosen {
    const { state, changed, body, user } = applyEntry(before.state, (id) => before.segments.get(id), entry)
    const types = body.actions.map(({ type }) => type)
    const role = user && before.roles.get(user)
    const writersMay = ['epoch', 'store', 'renew', 'refer', 'retire']
    if (user && role !== 'owner' && !(role === 'writer' && types.every((type) => writersMay.includes(type))))
      throw new Error(`its author, ${role ?? 'an outsider'}, may not ${types.join(' and ') || 'write'}`)
    const roles = new Map(before.roles)
    for (const action of body.actions) {
      if (action.type === 'member' && action.role === 'none') roles.delete(action.user)
      else if (action.type === 'member') roles.set(action.user, action.role)
      else if (action.type === 'move') this.#world.count('repairs')
      else if (action.type === 'heal') this.#checkHeal(action)
    }
    this.#world.count('entries')
    this.#world.note(`entry ${body.seq} is ${toHex(state.head.hash).slice(0, 8)}: ${types.join(' ')}`)
    return { before, state, segments: new Map([...before.segments, ...changed]), roles }
  }

  /** Whether the log has ever used the shares with this ID, in hex. */
  wereShares(id: string): boolean {
    return this.#chosen.values().some(({ state }) => toHex(shareIdOf(state.committee)) === id)
  }

  #checkPart(dealer: Host, holder: Host, { change }: Plan): void {
    const hasRight = change.kind === 'shares' && change.servers.includes(holder.id) && holder !== this.#world.outsider
    if (!dealer.faulty && !hasRight)
      this.#world.fail('share for an outsider', `${dealer.name} gave ${holder.name} a part of its share`)
  }

  #checkHeal({ plan: { change }, shares }: ActionOf<'heal'>): void {
    const world = this.#world
    if (change.kind !== 'shares' || !shares) return
    world.count(`healed: ${change.cause}`)
    if (world.outsider && change.servers.includes(world.outsider.id))
      world.fail('share for an outsider', `${world.outsider.name} got a seat`)
    for (const peer of change.cheats) checkAccusation(world, 'the log', peer, 'it dealt wrongly')
    for (const { peer, why } of change.leaving) {
      const { name, wasAway, faulty } = present(world.hosts.get(peer))
      if (why === 'absent' && this.#isQuiet && !wasAway && !faulty)
        world.fail('seat taken unjustly', `${name} was never away`)
    }
  }

  /** A server may lag. But an epoch that its log names must have had the user as a member at some time since. */
  #checkShare(server: Host, { caller, name }: Host, epoch: number): void {
    const hadRight = (at: Chosen | undefined): boolean =>
      at !== undefined &&
      latestEpochNumber(at.state) >= epoch &&
      ((caller.kind === 'client' && at.roles.has(caller.device.user)) || hadRight(at.before))
    if (!server.faulty && !this.tips.some(hadRight))
      this.#world.fail('share for an outsider', `${server.name} gave ${name} its share of epoch ${epoch}`)
  }

  /** The last entry in a host's ledger. Every entry there must be one that was chosen. */
  headOf({ disk, name }: Host): Chosen | undefined {
    let head: Chosen | undefined
    const sql = 'SELECT seq, hash FROM entries WHERE sum = row_sum(vault, seq, hash) ORDER BY seq'
    for (const { seq, hash } of disk.query<{ seq: number; hash: Uint8Array }>('entries', sql)) {
      head = this.#chosen.get(toHex(hash))
      if (!head) this.#world.fail('forged entry', `${name} holds an entry ${seq} that no majority voted for`)
    }
    return head
  }

  /**
   * Whether a branch can go on: the liar and the honest servers that hold nothing against it are a majority. A server
   * that the owner replaced on another branch counts as lost: nobody there can tell it from one that is, and waiting
   * for a lost server's word would mean never freeing again.
   */
  #isViable(tip: Chosen): boolean {
    const backers = tip.state.committee.servers.filter((id) => {
      const server = present(this.#world.hosts.get(id))
      if (server.faulty) return true
      if (this.tips.some((other) => hasServed(id, other) && !other.state.committee.servers.includes(id))) return false
      const head = this.headOf(server)
      return head !== undefined && leadsTo(head, tip)
    })
    return this.tips.length === 1 || isMajority(backers.length, tip.state)
  }

  #checkFreed(): void {
    if (this.#freed.size === 0) return
    for (const tip of this.tips) {
      for (const segment of placementsIn(tip)) {
        for (const { peer, point } of segment.holders) {
          const host = present(this.#world.hosts.get(peer))
          if (host.faulty || !this.#freed.has(`${peer} ${pathOf({ vault: tip.state.id, segment, point })}`)) continue
          if (this.#isViable(tip))
            this.#world.fail(
              'live piece freed',
              `${host.name} freed its piece of ${segment.status} segment ${segment.id}`,
            )
        }
      }
    }
  }
}
