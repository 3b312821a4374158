import { DamagedError, kindOf, present, StrewError } from '../../../crypto/errors.ts'
import type { PeerId, UserId, VaultId } from '../../../crypto/ids.ts'
import { openDeviceCertificate } from '../../../network/device.ts'
import { call, type Line } from '../../../network/rpc.ts'
import { Follower, type Head, type PullOptions } from '../../../protocol/log/follower.ts'
import { lastShared } from '../../../protocol/log/forks.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { logMethods } from '../../../protocol/log/protocol.ts'
import type { Outcome } from '../../../protocol/log/rules.ts'
import { openRuling, type Ruling } from '../../../protocol/log/ruling.ts'
import { majorityOf, type VaultState } from '../../../protocol/log/state.ts'
import { type Failure, gather } from '../../../protocol/quorum.ts'
import { scratchLedger } from '../../files/index-ledger.ts'

export interface RoleChange {
  seq: number
  user: UserId
  role: 'reader' | 'writer' | 'none'
}

/** One history of a vault, verified from its first entry. */
export interface Chain {
  ledger: Ledger
  state: VaultState
  roleChanges: RoleChange[]
  /** The newest generation of the owner's devices that has written to it. A thief cannot raise that. */
  generation: number
  /** The key servers whose log it is, or starts as. None has one that they only keep as set aside. */
  servers: PeerId[]
}

/** For `catch`: gives back one of Strew's own errors, and throws any other. */
export function ignoreForeseen(error: unknown): StrewError {
  if (!(error instanceof StrewError)) throw error
  return error
}

/** Reads every history that a vault's key servers hold. */
export class Survey implements Disposable {
  readonly chains: Chain[] = []
  readonly heads = new Map<PeerId, Head>()
  /** Where the log of each server ends that has given one. */
  readonly lastSeqs = new Map<PeerId, number>()
  failures: Failure[] = []
  /** The newest that any server has shown. */
  ruling: Ruling | undefined
  readonly #line: Line
  readonly #vault: VaultId
  readonly #kept = new DisposableStack()

  constructor(line: Line, vault: VaultId) {
    this.#line = line
    this.#vault = vault
  }

  /** Every server that was asked. */
  get servers(): PeerId[] {
    return [...this.heads.keys(), ...this.failures.map(({ peer }) => peer)]
  }

  /** Asks these servers, and those that their logs name. A second look reads only what is new. */
  async look(servers: readonly PeerId[], signal?: AbortSignal): Promise<void> {
    const request = { vault: this.#vault, seq: Number.MAX_SAFE_INTEGER - 1 }
    this.heads.clear()
    this.failures = []
    for (const chain of this.chains) chain.servers = []
    for (let unasked = [...new Set(servers)]; unasked.length > 0; ) {
      const { replies, failures } = await gather(unasked, (server) =>
        call(this.#line, server, logMethods.head, request, { signal }),
      )
      signal?.throwIfAborted()
      this.failures.push(...failures)
      for (const { peer, value } of replies.sort((a, b) => b.value.seq - a.value.seq)) {
        try {
          const chain = await this.#chainTo(peer, value, false, signal)
          const ruling = value.ruling && openRuling(value.ruling, chain.state)
          if (ruling && chain.ledger.has(this.#vault, ruling) && ruling.serial > (this.ruling?.serial ?? -1))
            this.ruling = ruling
          chain.servers.push(peer)
          this.heads.set(peer, value)
          this.lastSeqs.set(peer, value.seq)
        } catch (error) {
          if (!(error instanceof StrewError)) throw error
          this.failures.push({ peer, error })
        }
      }
      for (const { peer, error } of failures)
        if (kindOf(error) === 'not-found') await this.#readShareless(peer, signal).catch(ignoreForeseen)
      const named = new Set(this.chains.flatMap(({ state }) => state.committee.servers))
      unasked = [...named].filter((server) => !this.servers.includes(server))
    }
    for (const [server, { setAside }] of this.heads) {
      if (setAside) await this.#chainTo(server, setAside, true, signal).catch(ignoreForeseen)
    }
  }

  async #chainTo(
    server: PeerId,
    { seq, hash }: Pick<Head, 'seq' | 'hash'>,
    setAside: boolean,
    signal?: AbortSignal,
  ): Promise<Chain> {
    const tip = { seq, hash: hash ?? new Uint8Array(0) }
    const has = ({ ledger }: Chain) => ledger.has(this.#vault, tip)
    const chain = this.chains.find(has) ?? (await this.#read(server, { signal, lastSeq: seq, setAside }))
    if (!has(chain)) throw new DamagedError('it does not give the entries that it claims')
    return chain
  }

  async #read(server: PeerId, options: PullOptions): Promise<Chain> {
    using own = new DisposableStack()
    const roleChanges: RoleChange[] = []
    let generation = 0
    const onEntry = ({ body, standing }: Outcome) => {
      if (standing === 'owner' && body.certificate)
        generation = Math.max(generation, openDeviceCertificate(body.certificate).generation)
      for (const action of body.actions) if (action.type === 'member') roleChanges.push({ seq: body.seq, ...action })
    }
    const ledger = own.use(scratchLedger({ onEntry }))
    await new Follower(this.#line, ledger, this.#vault).pull(server, { ...options, promised: true })
    const state = ledger.state(this.#vault)
    if (!state) throw new DamagedError('it does not give the entries that it claims')
    this.#kept.use(own.move())
    const chain = { ledger, state, roleChanges, generation, servers: [] }
    this.chains.push(chain)
    return chain
  }

  /** A server that lacks its share does not say where its log ends, and still gives it. */
  async #readShareless(server: PeerId, signal?: AbortSignal): Promise<void> {
    const own = await this.#read(server, { signal })
    const chain = present(this.chains.find(({ ledger }) => ledger.has(this.#vault, own.state.head)))
    chain.servers.push(server)
    this.lastSeqs.set(server, own.state.head.seq)
  }

  /**
   * Key servers that were restored to before a reshare lack its shares, and still have those that it replaced. If too
   * many say so, this is the chain up to the earliest reshare whose old key is retained. Otherwise it is the same chain.
   */
  async openable(chain: Chain, signal?: AbortSignal): Promise<Chain> {
    const { committee, retained, head } = chain.state
    const isLacking = ({ peer, error }: Failure) => committee.servers.includes(peer) && kindOf(error) === 'not-found'
    const isLost = committee.servers.length - this.failures.filter(isLacking).length < committee.commitments.length
    const reshare = retained.find(({ untilMs }) => untilMs > this.#line.clock.now())
    const source = chain.servers.find((server) => this.lastSeqs.get(server) === head.seq)
    if (!isLost || !reshare || !source) return chain
    const earlier = await this.#read(source, { signal, lastSeq: reshare.seq - 1 })
    if (!chain.ledger.has(this.#vault, earlier.state.head)) throw new DamagedError('it gives two histories')
    return Object.assign(earlier, { servers: [...chain.servers] })
  }

  /** The histories that some server goes by and that no ruling has set aside, the one to go on with first. */
  get rivals(): Chain[] {
    const { ruling } = this
    const canGoOn = ({ state: { committee } }: Chain) =>
      Number(committee.servers.filter((server) => this.heads.has(server)).length >= majorityOf(committee.servers))
    const isPurged = ({ state }: Chain) => Number(state.removal?.purged ?? false)
    // A thief and a lying key server can grow a branch in secret, and it must lose to one that has barred the thief.
    // After a change of key servers, the shares that an older committee needs may have been erased.
    return this.chains
      .filter(({ ledger, servers }) => servers.length > 0 && (!ruling || ledger.has(this.#vault, ruling)))
      .sort(
        (a, b) =>
          b.generation - a.generation ||
          isPurged(a) - isPurged(b) ||
          canGoOn(b) - canGoOn(a) ||
          b.state.handovers.length - a.state.handovers.length ||
          b.state.head.seq - a.state.head.seq ||
          b.servers.length - a.servers.length,
      )
  }

  [Symbol.dispose](): void {
    this.#kept.dispose()
  }
}

/** The last entry that a ledger has in common with another. */
export function sharedSeqOf(vault: VaultId, ledger: Ledger, other: Ledger): Promise<number> {
  return lastShared(present(ledger.state(vault)).head.seq + 1, async (seq) => {
    const hash = ledger.hashAt(vault, seq)
    return hash && other.has(vault, { seq, hash })
  })
}
