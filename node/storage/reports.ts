import { DeniedError } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { auditMethods, type Holdings, maxListedPieces, wakeAuditor } from '../../protocol/audit/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import type { Codewords } from './codewords.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import type { Space } from './space.ts'
import { hasStanding, type Views } from './views.ts'

interface Parts {
  pieces: PieceStore
  codewords: Codewords
  inventory: Inventory
  views: Views
  space: Space
}

/** What this peer tells verifiers of its own accord: what it lacks, pieces that were never logged, that it is leaving. */
export class Reports {
  readonly #parts: Parts
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #asking = new Set<VaultId>()
  /** What the operator was last told of each vault that lacks something. */
  readonly #told = new Map<VaultId, string>()

  constructor(parts: Parts, place: PeerSurroundings, signal: AbortSignal) {
    this.#parts = parts
    this.#place = place
    this.#signal = signal
  }

  routes(): Route[] {
    return [
      this.#holdingsRoute(),
      route(pieceMethods.space, (_, { caller }) => {
        if (caller.kind !== 'peer' || !caller.roles.includes('auditor'))
          throw new DeniedError('only an auditor may ask')
        return this.#parts.space.figures
      }),
    ]
  }

  #holdingsRoute(): Route {
    return route(auditMethods.holdings, async (request, { caller }) => {
      const { views, inventory, space } = this.#parts
      const { vault, ifKnown } = request
      if (ifKnown && !views.ledger.state(vault) && !inventory.vaults().includes(vault))
        return { draining: space.closed, damaged: [], unlogged: [] }
      const mayAsk = hasStanding(caller, 'owner', 'writer', 'reader', 'auditor')
      await views.admit(request, caller, (state) => mayAsk(state) && state.head.seq >= request.seq)
      return this.holdings(vault)
    })
  }

  /** The vault's ledger must have just been read. */
  async holdings(vault: VaultId): Promise<Holdings> {
    const { pieces, codewords, inventory, views, space } = this.#parts
    const { clock } = this.#place
    const lost = await inventory.take(vault, maxListedPieces + 1)
    const flawedCodewords = await codewords.flawed(views.follower(vault).state)
    const flawed = [...new Set([...lost, ...pieces.damagedIn(vault, maxListedPieces + 1)])]
    const unlogged = [
      ...pieces
        .withFate(vault, 'unlogged')
        .map((one) => ({ segment: one.segment.id, ageMs: clock.now() - one.storedMs })),
      ...inventory.orphans(vault).map(({ segment, foundAtMs }) => ({ segment, ageMs: clock.elapsed() - foundAtMs })),
    ]
    this.#tellOperator(vault, lost.length, flawedCodewords.length)
    return {
      draining: space.closed,
      damaged: flawed.slice(0, maxListedPieces),
      unlogged: unlogged
        .map(({ segment, ageMs }) => ({ segment, ageMs: Math.max(0, Math.floor(ageMs)) }))
        .sort((a, b) => b.ageMs - a.ageMs)
        .slice(0, maxListedPieces),
      inventory: {
        lost: lost.slice(0, maxListedPieces),
        codewords: flawedCodewords,
        more: flawed.length > maxListedPieces,
        full: space.isFull,
      },
    }
  }

  #tellOperator(vault: VaultId, pieces: number, codewords: number): void {
    const news = `${pieces}/${codewords}`
    if (pieces + codewords === 0) return void this.#told.delete(vault)
    if (this.#told.get(vault) === news) return
    this.#told.set(vault, news)
    const next = "the vault's auditor brings them back, or its owner with `strew repair`"
    this.#place.journal.warn('it lacks what the log gives it', { vault, pieces, codewords, next })
  }

  needsHelp({ draining, damaged, unlogged, inventory }: Holdings): boolean {
    const { uploadLeaseMs } = this.#place.timings()
    const flaws = damaged.length + (inventory?.codewords.length ?? 0)
    return draining || flaws > 0 || unlogged.some(({ ageMs }) => ageMs >= uploadLeaseMs)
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
