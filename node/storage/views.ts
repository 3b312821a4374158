import { DeniedError, kindOf, messageOf, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import { coalesce } from '../../platform/turns.ts'
import { maxViewAgeMs } from '../../protocol/limits.ts'
import { Follower } from '../../protocol/log/follower.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import type { Addressed } from '../../protocol/log/protocol.ts'
import { refusalFor, type Standing, standingOf, type VaultState } from '../../protocol/log/state.ts'

/** A view in use is renewed in the background from this age, so that requests seldom wait for the key servers. */
const renewAfterMs = maxViewAgeMs / 3
const maxViews = 10_000

interface View {
  hints: readonly PeerId[]
  /** When the last read that succeeded began. */
  readAtMs: number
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
        const { state } = await this.follower(vault).read(view.hints, this.#signal)
        view.readAtMs = startMs
        return state
      }),
    }
    if (this.#views.size >= maxViews) this.#views.clear()
    this.#views.set(vault, view)
    return view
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
  async admit({ vault, servers }: Addressed, caller: Caller, allowed: Test): Promise<VaultState> {
    const view = this.#viewOf(vault)
    const ageMs = this.#place.clock.elapsed() - view.readAtMs
    const known = this.ledger.state(vault)
    if (known && ageMs < maxViewAgeMs && allowed(known)) {
      if (ageMs > renewAfterMs) this.refresh(vault, servers).catch(() => {})
      return known
    }
    await this.refresh(vault, servers)
    const { state } = this.follower(vault)
    if (!allowed(state)) throw new DeniedError(refusalFor(state, caller))
    return state
  }
}
