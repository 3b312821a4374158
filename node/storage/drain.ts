import { isDraining, type Remainder, reportDrain } from '../../network/drain.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import type { Space } from './space.ts'
import type { Sweeper } from './sweeper.ts'
import type { Views } from './views.ts'

const noAuditor = 'It has no auditor, so its owner must run `strew repair`.'

interface Parts {
  pieces: PieceStore
  inventory: Inventory
  views: Views
  space: Space
  sweeper: Sweeper
}

/** While it is ordered to, the peer takes nothing new, asks the auditors to move its pieces, and goes on serving them. */
export class Drain {
  readonly #parts: Parts
  readonly #place: PeerSurroundings

  constructor(parts: Parts, place: PeerSurroundings) {
    this.#parts = parts
    this.#place = place
  }

  /** Opens or closes the peer as the order says. */
  async follow(): Promise<void> {
    const { space } = this.#parts
    const ordered = await isDraining(this.#place.disk)
    if (ordered === space.closed) return
    space.closed = ordered
    this.#place.journal.info(ordered ? 'draining' : 'no longer draining')
    await space.measure()
  }

  async step(): Promise<void> {
    await this.follow()
    if (!this.#parts.space.closed) return
    await reportDrain(this.#place.disk, 'storage', async () => {
      await this.#parts.sweeper.sweepAll()
      return this.#left()
    })
  }

  async #left(): Promise<Remainder[]> {
    const { inventory, views, sweeper } = this.#parts
    return (await sweeper.vaults()).flatMap((vault): Remainder[] => {
      const state = views.ledger.state(vault)
      const pieces = this.#parts.pieces.countNeeded(vault) + inventory.orphans(vault).length
      // A vault whose log has not been read yet may need anything that is here.
      if (!state) return [{ vault, pieces }]
      const epochs = state.removal?.purged ? [] : state.epochs
      const codewords = epochs.filter(({ holders }) => holders.includes(this.#place.transport.self)).length
      return pieces + codewords === 0
        ? []
        : [{ vault, pieces, codewords, stuck: state.auditor ? undefined : noAuditor }]
    })
  }
}
