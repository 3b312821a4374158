import type { VaultId } from '../../crypto/ids.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { auditMethods, type Holdings, maxListedPieces, wakeAuditor } from '../../protocol/audit/protocol.ts'
import type { Orphans } from './orphans.ts'
import type { PieceStore } from './piece-store.ts'
import type { Space } from './space.ts'
import { hasStanding, type Views } from './views.ts'

interface Parts {
  pieces: PieceStore
  orphans: Orphans
  views: Views
  space: Space
}

/** What this peer tells verifiers of its own accord: damage, pieces that were never logged, and that it is leaving. */
export class Reports {
  readonly #parts: Parts
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #asking = new Set<VaultId>()

  constructor(parts: Parts, place: PeerSurroundings, signal: AbortSignal) {
    this.#parts = parts
    this.#place = place
    this.#signal = signal
  }

  route(): Route {
    return route(auditMethods.holdings, async (request, { caller }) => {
      const { views } = this.#parts
      const mayAsk = hasStanding(caller, 'owner', 'writer', 'reader', 'auditor')
      // A peer that has nothing of a vault need not read its log to say so.
      if (!views.ledger.state(request.vault)) return { draining: this.#parts.space.closed, damaged: [], unlogged: [] }
      await views.admit(request, caller, (state) => mayAsk(state) && state.head.seq >= request.seq)
      return this.#holdings(request.vault)
    })
  }

  #holdings(vault: VaultId): Holdings {
    const { pieces, orphans, space } = this.#parts
    const nowMs = Math.floor(this.#place.clock.now())
    const stored = pieces
      .withFate(vault, 'unlogged')
      .map(({ segment, storedMs }) => ({ segment: segment.id, storedMs }))
    const unlogged = [...stored, ...orphans.of(vault)]
      .map(({ segment, storedMs }) => ({ segment, ageMs: Math.max(0, nowMs - storedMs) }))
      .sort((a, b) => b.ageMs - a.ageMs)
      .slice(0, maxListedPieces)
    return { draining: space.closed, damaged: pieces.damagedIn(vault, maxListedPieces), unlogged }
  }

  needsHelp(vault: VaultId): boolean {
    const { draining, damaged, unlogged } = this.#holdings(vault)
    const { uploadLeaseMs } = this.#place.timings()
    return draining || damaged.length > 0 || unlogged.some(({ ageMs }) => ageMs >= uploadLeaseMs)
  }

  /** Has the vault's auditor come and ask. */
  async askForHelp(vault: VaultId): Promise<void> {
    const state = this.#parts.views.ledger.state(vault)
    if (!state || this.#asking.has(vault)) return
    this.#asking.add(vault)
    await wakeAuditor(this.#place, state, this.#signal)
    this.#asking.delete(vault)
  }
}
