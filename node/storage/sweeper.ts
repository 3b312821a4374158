import { messageOf } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Turns } from '../../platform/turns.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { uncertified } from '../../protocol/vetting.ts'
import type { Codewords } from './codewords.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import type { Reports } from './reports.ts'
import { hasStanding, type Views } from './views.ts'

/** How long a caller waits for space to be freed. The sweep goes on after that. */
const sweepWaitMs = 3000

interface Parts {
  pieces: PieceStore
  codewords: Codewords
  inventory: Inventory
  views: Views
  reports: Reports
}

/** Frees what the logs have given up. It acts only on entries that the key servers have confirmed, never on silence. */
export class Sweeper {
  readonly #parts: Parts
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #turns = new Turns<VaultId>()

  constructor(parts: Parts, place: PeerSurroundings, signal: AbortSignal) {
    this.#parts = parts
    this.#place = place
    this.#signal = signal
  }

  route(): Route {
    return route(pieceMethods.refresh, async (request, { caller }) => {
      const { views } = this.#parts
      if (!views.ledger.state(request.vault)) return {}
      await views.admit(request, caller, hasStanding(caller, 'owner', 'writer', 'reader', 'auditor'))
      if (views.follower(request.vault).state.head.seq < request.seq)
        await views.refresh(request.vault, request.servers)
      const { promise, resolve } = Promise.withResolvers<void>()
      const cancel = this.#place.clock.after(sweepWaitMs, resolve)
      await Promise.race([promise, this.#sweep(request.vault)]).finally(cancel)
      return {}
    })
  }

  /** The vaults of which this peer holds anything. */
  async vaults(): Promise<VaultId[]> {
    const { codewords, inventory } = this.#parts
    return [...new Set([...inventory.vaults(), ...(await codewords.vaults())])]
  }

  async sweepAll(): Promise<void> {
    const { views, reports } = this.#parts
    for (const vault of await this.vaults()) {
      const holdings = await views
        .refresh(vault)
        .then(() => reports.holdings(vault))
        .catch((error: unknown) => this.#complain(vault, error))
      if (!views.ledger.state(vault)) continue
      await this.#sweep(vault)
      if (holdings && reports.needsHelp(holdings)) await reports.askForHelp(vault)
    }
  }

  #sweep(vault: VaultId): Promise<void> {
    const { pieces, codewords, inventory, views } = this.#parts
    const sweep = async () => {
      const follower = views.follower(vault)
      const { state } = follower
      const doomed = pieces.withFate(vault, 'doomed')
      const orphans = inventory.doomedOrphans(vault)
      const obsolete = await codewords.obsolete(state)
      if (doomed.length + orphans.length + obsolete.length === 0 || !(await follower.isConfirmed(state, this.#signal)))
        return
      for (const piece of doomed) {
        // A piece that was moved stays until its successors are known to exist, whatever the key servers accepted.
        const placement = state.removal?.purged ? undefined : views.ledger.placement(vault, piece.segment.id)
        const successors = placement?.holders.map(({ peer }) => peer) ?? []
        if ((await uncertified(this.#place, successors, 'storage')).length === 0) await pieces.free(piece)
      }
      for (const orphan of orphans) await inventory.free(orphan)
      for (const name of obsolete) await codewords.free(name)
    }
    return this.#turns.take(vault, sweep).catch((error: unknown) => this.#complain(vault, error))
  }

  #complain(vault: VaultId, error: unknown): undefined {
    if (!this.#signal.aborted) this.#place.journal.warn('cannot sweep a vault', { vault, reason: messageOf(error) })
  }
}
