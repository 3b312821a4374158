import type { PeerId } from '../../crypto/ids.ts'
import { isDraining, type Remainder, reportDrain } from '../../network/drain.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import type { Space } from './space.ts'
import type { Sweeper } from './sweeper.ts'
import type { Views } from './views.ts'

const obstacles = {
  unread: 'Its log cannot be read from here. Bring its key servers back.',
  noSpare: 'Every other storage peer that is up and has room holds its part already. Enrol one more, or make room.',
  noAuditor: 'It has no auditor to move pieces. Its owner must run `strew repair`, or `strew audit delegate`.',
  noAuditorYet: 'It has no auditor yet. If no peer is one, run `strew authority role NAME --add auditor`.',
  absent: (auditor: string) => `Its auditor ${auditor} is away. Bring it back, or have the owner run \`strew repair\`.`,
}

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
    const left: Remainder[] = []
    for (const vault of await sweeper.vaults()) {
      const state = views.ledger.state(vault)
      const pieces = this.#parts.pieces.countNeeded(vault) + inventory.orphans(vault).length
      const epochs = state?.removal?.purged ? [] : (state?.epochs ?? [])
      const codewords = epochs.filter(({ holders }) => holders.includes(this.#place.transport.self)).length
      // A vault whose log has not been read yet may need anything that is here.
      if (!state) left.push({ vault, pieces, stuck: obstacles.unread })
      else if (pieces + codewords > 0) left.push({ vault, pieces, codewords, stuck: await this.#obstacleIn(state) })
    }
    return left
  }

  async #obstacleIn(state: VaultState): Promise<string | undefined> {
    const { directory, transport } = this.#place
    const mostHolders = Math.max(...[state.settings, ...state.earlierCodes].map(({ n }) => n))
    const ready = await directory.ready('storage', mostHolders)
    const lacksSpare = (holders: readonly PeerId[]) =>
      holders.includes(transport.self) && ready.every(({ id }) => holders.includes(id))
    // With more peers than a segment has holders, the segments need no look.
    const isCornered =
      ready.length < mostHolders &&
      (state.epochs.some(({ holders }) => lacksSpare(holders)) ||
        this.#parts.views.ledger
          .placements(state.id)
          .some(({ holders }) => lacksSpare(holders.map(({ peer }) => peer))))
    if (isCornered) return obstacles.noSpare
    if (!state.auditor) return state.healing?.wantsAuditor ? obstacles.noAuditorYet : obstacles.noAuditor
    const auditor = directory.known(state.auditor.peer)
    return auditor?.state === 'unreachable' || auditor?.state === 'refused' ? obstacles.absent(auditor.name) : undefined
  }
}
