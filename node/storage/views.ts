import { DeniedError, InvalidError, kindOf, messageOf, NotFoundError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import { isKeyServer } from '../../network/transport.ts'
import { coalesce } from '../../platform/turns.ts'
import { maxViewAgeMs } from '../../protocol/limits.ts'
import type { Segment } from '../../protocol/log/entry.ts'
import { Follower } from '../../protocol/log/follower.ts'
import { ForkError } from '../../protocol/log/forks.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import type { Addressed } from '../../protocol/log/protocol.ts'
import { piecesWanted, refusalFor, type Standing, standingOf, type VaultState } from '../../protocol/log/state.ts'
import { witnessMethods } from '../../protocol/log/witnesses.ts'

/** A view in use is renewed in the background from this age, so that requests seldom wait for the key servers. */
const renewAfterMs = maxViewAgeMs / 3
const maxViews = 10_000

interface View {
  hints: readonly PeerId[]
  /** When the last read that succeeded began. */
  readAtMs: number
  /** What it found, if the key servers contradict this peer's log. */
  fork?: ForkError | undefined
  /** The log that they have instead. */
  rival?: (Ledger & Disposable) | undefined
  read(): Promise<VaultState>
}

export type Test = (state: VaultState) => boolean

export const hasStanding =
  (caller: Caller, ...allowed: Standing[]): Test =>
  (state) =>
    allowed.some((standing) => standing === standingOf(state, caller))

/** A storage peer's views of the vaults' logs, by which it decides whom to serve. */
export class Views {
  readonly ledger: Ledger
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #views = new Map<VaultId, View>()

  constructor(ledger: Ledger, place: PeerSurroundings, signal: AbortSignal) {
    this.ledger = ledger
    this.#place = place
    this.#signal = signal
  }

  follower(vault: VaultId): Follower {
    return new Follower(this.#place, this.ledger, vault)
  }

  #viewOf(vault: VaultId): View {
    const known = this.#views.get(vault)
    if (known) return known
    const view: View = {
      hints: [],
      readAtMs: Number.NEGATIVE_INFINITY,
      read: coalesce(async () => {
        const startMs = this.#place.clock.elapsed()
        const follower = this.follower(vault)
        // Members must still be able to read what the branches share. Nothing is freed, since that takes confirmations.
        view.fork = await follower.read(view.hints, this.#signal).then(
          () => undefined,
          (error: unknown) => {
            if (error instanceof ForkError && !this.ledger.isRotten(vault)) return error
            throw error
          },
        )
        this.#place.journal.problem(`storage-fork/${vault}`, view.fork?.message)
        await this.#followRival(view, follower.state)
        view.readAtMs = startMs
        return follower.state
      }),
    }
    if (this.#views.size >= maxViews) this.#views.clear()
    this.#views.set(vault, view)
    return view
  }

  /** A peer that is left on a dead branch must still hear of it when a member is removed. */
  async #followRival(view: View, { id, committee }: VaultState): Promise<void> {
    if (!view.fork) {
      view.rival?.[Symbol.dispose]()
      view.rival = undefined
      return
    }
    view.rival ??= this.ledger.scratch()
    await new Follower(this.#place, view.rival, id).read(committee.servers, this.#signal).catch((error: unknown) => {
      if (!(error instanceof ForkError)) throw error
    })
  }

  /** Reads the log from a majority of its key servers. */
  async refresh(vault: VaultId, hints?: readonly PeerId[]): Promise<VaultState> {
    const view = this.#viewOf(vault)
    view.hints = hints ?? view.hints
    return view.read().catch((error: unknown) => {
      // The caller must not take this for a verdict on the piece, or on its own rights.
      const [reason] = messageOf(error).split('\n')
      throw kindOf(error) === 'failure' ? error : new UnavailableError(`it cannot read the vault's log: ${reason}`)
    })
  }

  /** The vault's state, from a view under 30 s old in which `allowed` holds. A refusal rests on a fresh read. */
  async admit({ vault, servers }: Addressed, caller: Caller, test: Test): Promise<VaultState> {
    const view = this.#viewOf(vault)
    const allowed = (state: VaultState) => {
      const rival = view.rival?.state(vault)
      return test(state) && (!rival || standingOf(rival, caller) === standingOf(state, caller))
    }
    const ageMs = this.#place.clock.elapsed() - view.readAtMs
    const known = this.ledger.state(vault)
    if (known && ageMs < maxViewAgeMs && !this.ledger.isRotten(vault) && allowed(known)) {
      if (ageMs > renewAfterMs) this.refresh(vault, servers).catch(() => {})
      return known
    }
    await this.refresh(vault, servers)
    const { state } = this.follower(vault)
    if (allowed(state)) return state
    if (view.fork) throw new UnavailableError("it is on another branch of the vault's log")
    throw new DeniedError(refusalFor(state, caller))
  }

  /** As `admit`, for a piece of a segment. Its code may be newer than the view. */
  async admitPiece(request: Addressed & { segment: Segment }, caller: Caller, test: Test): Promise<VaultState> {
    const fits = (state: VaultState) => piecesWanted(state, request.segment) > 0
    const state = await this.admit(request, caller, test)
    const current = fits(state) ? state : await this.refresh(request.vault, request.servers)
    if (!fits(current)) throw new InvalidError("the request does not fit the vault's code")
    return current
  }

  /** The routes by which this peer bears witness to how far a log has come. */
  routes(): Route[] {
    const { ledger } = this
    const stateFor = (vault: VaultId, caller: Caller) => {
      const state = ledger.state(vault)
      if (!state) throw new NotFoundError('it does not follow this vault')
      if (standingOf(state, caller) || isKeyServer(caller)) return state
      throw new DeniedError(refusalFor(state, caller))
    }
    return [
      route(witnessMethods.tell, async ({ vault, seq, servers }, { caller, signal }) => {
        const { committee } = stateFor(vault, caller)
        const follower = this.follower(vault)
        for (const server of servers.filter((one) => committee.servers.includes(one))) {
          if (follower.state.head.seq < seq) await follower.pull(server, { signal, lastSeq: seq }).catch(() => {})
        }
        if (follower.state.head.seq < seq) throw new UnavailableError('it could not fetch the entry')
        return {}
      }),
      route(witnessMethods.ask, ({ vault, seq, segments = [] }, { caller }) => {
        const { head, committee, members, bars } = stateFor(vault, caller)
        const last = head.seq > seq ? ledger.entryAt(vault, head.seq) : undefined
        const hash = ledger.hashAt(vault, Math.min(seq, head.seq))
        return {
          gone: segments.filter((id) => ledger.segment(vault, id)?.status === 'gone'),
          seq: head.seq,
          hash,
          servers: committee.servers,
          last,
          rights: caller.kind === 'client' ? { members, bars } : undefined,
        }
      }),
    ]
  }
}
