import { equalBytes } from '../crypto/bytes.ts'
import {
  ConflictError,
  DeniedError,
  kindOf,
  messageOf,
  NotFoundError,
  present,
  UnavailableError,
} from '../crypto/errors.ts'
import type { PeerId, SegmentId, UserId, VaultId } from '../crypto/ids.ts'
import type { RequestOf } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Caller } from '../network/transport.ts'
import { within } from '../platform/clock.ts'
import type { Database } from '../platform/database.ts'
import { coalesce } from '../platform/turns.ts'
import { type PublicPlacement, placementsPerPage } from '../protocol/audit/public-protocol.ts'
import type { keyMethods } from '../protocol/keys/protocol.ts'
import { safetyDelayMs } from '../protocol/limits.ts'
import { Follower } from '../protocol/log/follower.ts'
import { ForkError } from '../protocol/log/forks.ts'
import { Ledger, type Replacement } from '../protocol/log/ledger.ts'
import { maxListedVaults, userTopic, vaultTopic } from '../protocol/log/protocol.ts'
import type { Outcome } from '../protocol/log/rules.ts'
import { maxRulingAgeMs } from '../protocol/log/ruling.ts'
import { majorityOf, refusalFor, standingOf, type VaultState } from '../protocol/log/state.ts'
import { gather } from '../protocol/quorum.ts'
import { rebuildLog } from './rebuild-log.ts'
import { SetAside } from './set-aside.ts'
import type { ShareStore } from './share-store.ts'
import { Slots } from './slots.ts'

/** How long a request waits while this server fetches entries that it missed. */
const catchUpWaitMs = 3000

const escrowParty = (user: UserId) => `escrow of ${user}`

/** `follower`: a peer that needs the log to do its work. `party`: a member, the auditor or a key server with a standing. */
export type Audience = 'follower' | 'party'

/** The logs that this key server keeps, and who may see them. */
export class Logs {
  readonly ledger: Ledger
  readonly slots: Slots
  readonly setAside: SetAside
  readonly #database: Database
  readonly #place: PeerSurroundings
  readonly #shares: ShareStore
  readonly #signal: AbortSignal
  readonly #catchingUp = new Map<VaultId, () => Promise<void>>()
  /** Called after an entry that leaves a share unused. */
  onReplaced = () => {}
  /** Called with an entry that ends every plan that key servers have made for a vault. */
  onRebased = (_: VaultId) => {}

  constructor(database: Database, shares: ShareStore, place: PeerSurroundings, signal: AbortSignal) {
    this.#database = database
    this.#shares = shares
    this.#place = place
    this.#signal = signal
    this.ledger = new Ledger(database, {
      keepsHistory: true,
      needsSecrets: true,
      onEntry: (outcome) => this.#follow(outcome),
      onReplace: (replacement) => this.#replace(replacement),
      onRot: (vault) => {
        place.journal.warn("a row of a vault's log is damaged: the log is verified again", { vault })
        place.clock.after(0, () => signal.aborted || this.catchUp(vault).catch(() => {}))
      },
    })
    this.slots = new Slots(database)
    this.setAside = new SetAside(database)
  }

  follower(vault: VaultId): Follower {
    return new Follower(this.#place, this.ledger, vault)
  }

  serves(state: VaultState): boolean {
    return state.committee.servers.includes(this.#place.transport.self)
  }

  /**
   * A server that has lost its share has lost its promises and votes with it. It may fetch the log again, but it counts
   * in no majority until the others have decided the entry that gives it a new share.
   */
  requireShare(state: VaultState): void {
    if (!this.serves(state) || state.removal?.purged || this.#shares.hasAny(state)) return
    this.catchUp(state.id).catch(() => {})
    throw new NotFoundError('it has lost its share of this vault')
  }

  /** Throws unless this server could take the vault over in entry `seq`, and stays able to. */
  holdShare({ vault, seq, previous, publicKey }: RequestOf<typeof keyMethods.hold>): void {
    const hash = this.ledger.hashAt(vault, seq - 1)
    if (!hash || !equalBytes(hash, previous)) throw new NotFoundError(`it does not have entry ${seq - 1}`)
    if (!this.#shares.hold(vault, publicKey, seq)) throw new NotFoundError('it holds no share under that key')
  }

  /** The vault's state, if the caller may see it. A server that seems to lag behind `seq` catches up first. */
  async admit(vault: VaultId, caller: Caller, audience: Audience, seq = 0): Promise<VaultState> {
    const allowed = (state: VaultState) =>
      standingOf(state, caller) !== undefined ||
      (audience === 'follower' && caller.kind === 'peer' && caller.roles.some((role) => role !== 'auditor'))
    let state = this.ledger.state(vault)
    if (!state && this.ledger.isRotten(vault)) throw new UnavailableError('it is reading its damaged log again')
    if (!state) throw new NotFoundError('it does not keep this vault')
    if (caller.kind !== 'guest' && (state.head.seq < seq || !allowed(state))) {
      await within(this.#place.clock, catchUpWaitMs, this.#signal, () => this.catchUp(vault)).catch(() => {})
      state = this.ledger.state(vault) ?? state
    }
    if (!allowed(state)) throw new DeniedError(refusalFor(state, caller))
    return state
  }

  /** Fetches the entries that the vault's other key servers have and this one lacks. */
  catchUp(vault: VaultId): Promise<void> {
    let run = this.#catchingUp.get(vault)
    if (!run) {
      run = coalesce(() => this.#catchUp(vault))
      this.#catchingUp.set(vault, run)
    }
    return run()
  }

  async #catchUp(vault: VaultId): Promise<void> {
    const { ledger } = this
    const { transport, journal, directory } = this.#place
    const signal = this.#signal
    const servers = ledger.state(vault)?.committee.servers ?? []
    const others = [...new Set([...servers, ...this.#shares.fellowsOf(vault)])].filter(
      (peer) => peer !== transport.self,
    )
    if (ledger.isRotten(vault))
      await ledger.turns.take(vault, () => rebuildLog(this.#place, ledger, vault, others, signal))
    const follower = this.follower(vault)
    const ask = (server: PeerId) =>
      follower.consult(server, { signal }).catch((error: unknown) => {
        if (error instanceof ForkError)
          journal.warn("a vault's log has forked", { vault, next: 'its owner runs `strew vault mend`' })
        // A server that has lost its share gives no word on the log's end, and still gives entries.
        if (kindOf(error) !== 'not-found') throw error
        return follower.pull(server, { signal })
      })
    // With this server they make a majority, and so include one that was told of the last decision.
    const enough = Math.max(1, others.length - majorityOf(servers) + 1)
    const { replies } = await gather<unknown>(others, ask, (some) => some.length >= enough)
    if (replies.length >= enough || !ledger.state(vault)?.healing) return
    // While this server was away, every one that it knows may have been replaced.
    const named = await directory.providers(vaultTopic(vault), signal).catch(() => [])
    const strangers = named.filter((peer) => peer !== transport.self && !others.includes(peer))
    await gather(strangers, (server) => follower.pull(server, { signal }))
  }

  vaultsOf(party: UserId | PeerId, skip = 0): VaultId[] {
    // A vault whose creation never got past its first entry has no name and no key.
    const sql = `SELECT vault FROM parties JOIN vaults ON id = vault WHERE party = ? AND seq > 0
      ORDER BY owns DESC, vault LIMIT ? OFFSET ?`
    return this.#database.all<{ vault: VaultId }>(sql, party, maxListedVaults, skip).map(({ vault }) => vault)
  }

  /** A page of what an audit ticket shows. */
  publicPlacements({ id: vault, removal }: VaultState, after: SegmentId | undefined): PublicPlacement[] {
    if (removal?.purged) throw new DeniedError('the vault was removed')
    const sql = "SELECT id FROM segments WHERE vault = ? AND id > ? AND status != 'gone' ORDER BY id LIMIT ?"
    return this.#database.all<{ id: SegmentId }>(sql, vault, after ?? '', placementsPerPage).map(({ id }) => {
      const { k, size, holders } = present(this.ledger.placement(vault, id))
      return { id, k, size, holders }
    })
  }

  /** The logs of a user's passphrase escrows, oldest first. */
  escrowsOf(user: UserId): VaultState[] {
    const sql = 'SELECT vault FROM parties WHERE party = ? ORDER BY rowid'
    const states = this.#database
      .all<{ vault: VaultId }>(sql, escrowParty(user))
      .flatMap(({ vault }) => this.ledger.state(vault) ?? [])
    return states.filter(({ owner, escrow }) => escrow && owner === user)
  }

  /** Erases an escrow's shares, and forgets its log. */
  drop(vault: VaultId): void {
    this.#shares.eraseAllOf(vault)
    this.onRebased(vault)
    this.#database.transaction(() => {
      this.ledger.forget(vault)
      this.slots.clear(vault)
      this.slots.endDoubt(vault)
      this.#database.run('DELETE FROM parties WHERE vault = ?', vault)
    })
    this.#place.directory.withdraw(vaultTopic(vault)).catch(() => {})
  }

  ownedCount(user: UserId): number {
    return this.#database.get<{ n: number }>('SELECT count(*) AS n FROM parties WHERE party = ? AND owns', user)?.n ?? 0
  }

  #replace({ vault, from, isSetAside, swap }: Replacement): void {
    const state = present(from.state(vault))
    if (isSetAside) this.setAside.keep(vault, from, this.#place.clock.now() + safetyDelayMs)
    const { seq } = this.#database.get<{ seq: number }>('SELECT seq FROM slots WHERE vault = ?', vault) ?? {}
    if (isSetAside || seq !== state.head.seq + 1) this.slots.clear(vault)
    swap()
    this.#shares.followAfresh(vault)
    this.#index(state)
  }

  #follow({ body, state }: Outcome): void {
    // Else it could learn again the entry that it has just given up, and leave the ruling for a liar to show later.
    const [ruling] = this.ledger.rulings(state.id)
    const isFresh = ruling && Math.abs(ruling.madeMs - this.#place.clock.now()) <= maxRulingAgeMs
    if (isFresh && ruling.seq === state.head.seq && !equalBytes(ruling.hash, state.head.hash))
      throw new ConflictError(`the owner has ruled for another entry ${ruling.seq}`)
    this.slots.clear(state.id)
    const isRebased = state.healing && equalBytes(state.healing.basis, state.head.hash)
    if (isRebased) this.onRebased(state.id)
    const matters = ['create', 'member', 'delegate', 'epoch', 'remove', 'purge']
    if (!isRebased && !body.actions.some(({ type }) => matters.includes(type))) return
    this.#shares.follow(state)
    this.#index(state)
  }

  #index(state: VaultState): void {
    const active = this.serves(state) && !state.removal?.purged && !state.escrow
    const users = [state.owner, ...state.members.map(({ user }) => user)]
    this.#database.run('DELETE FROM parties WHERE vault = ?', state.id)
    for (const party of active ? [...users, ...(state.auditor ? [state.auditor.peer] : [])] : []) {
      this.#database.run('INSERT INTO parties VALUES (?, ?, ?)', party, state.id, Number(party === state.owner))
    }
    if (state.escrow) this.#database.run('INSERT INTO parties VALUES (?, ?, 0)', escrowParty(state.owner), state.id)
    this.#place.clock.after(0, () => {
      if (this.#signal.aborted) return
      this.onReplaced()
      if (this.serves(state)) void this.advertise([vaultTopic(state.id), ...(active ? users.map(userTopic) : [])])
    })
  }

  readonly #advertised = new Set<string>()

  async advertise(topics: readonly string[]): Promise<void> {
    for (const topic of topics) {
      if (this.#advertised.has(topic)) continue
      this.#advertised.add(topic)
      await this.#place.directory.provide(topic, this.#signal).catch((error: unknown) => {
        this.#advertised.delete(topic)
        if (!this.#signal.aborted)
          this.#place.journal.warn('cannot publish a provider record', { reason: messageOf(error) })
      })
    }
  }
}
