import * as z from 'zod'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { count, encodeRecord } from '../../crypto/record.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { replaceFile } from '../../platform/disk.ts'
import type { Inventory } from './inventory.ts'
import type { PieceStore } from './piece-store.ts'
import type { Space } from './space.ts'
import type { Sweeper } from './sweeper.ts'
import type { Views } from './views.ts'

// The operator's order is a file in the peer's folder, so it holds across restarts. The daemon answers in another.
export const drainFolder = 'drain'
export const drainOrderFile = 'ordered'
export const drainProgressFile = 'progress'

/** What the logs still count on this peer for. Nothing moves by itself in a vault without an auditor. */
export const drainProgressSchema = z.object({
  left: z.array(z.object({ vault: vaultIdSchema, pieces: count, codewords: count, hasAuditor: z.boolean() })),
})
export type DrainProgress = z.infer<typeof drainProgressSchema>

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
    const ordered = (await this.#place.disk.list(drainFolder)).includes(drainOrderFile)
    if (ordered === space.closed) return
    space.closed = ordered
    this.#place.journal.info(ordered ? 'draining' : 'no longer draining')
    await space.measure()
  }

  async step(): Promise<void> {
    await this.follow()
    if (!this.#parts.space.closed) return
    await this.#parts.sweeper.sweepAll()
    await replaceFile(this.#place.disk, `${drainFolder}/${drainProgressFile}`, encodeRecord(await this.#progress()))
  }

  async #progress(): Promise<DrainProgress> {
    const { pieces, inventory, views, sweeper } = this.#parts
    const left = (await sweeper.vaults()).map((vault) => {
      const state = views.ledger.state(vault)
      const epochs = state?.removal?.purged ? [] : (state?.epochs ?? [])
      const codewords = epochs.filter(({ holders }) => holders.includes(this.#place.transport.self)).length
      return {
        vault,
        pieces: pieces.countNeeded(vault) + inventory.orphans(vault).length,
        codewords,
        hasAuditor: state?.auditor !== undefined,
      }
    })
    // A vault whose log has not been read yet may need anything that is here.
    return { left: left.filter((one) => one.pieces + one.codewords > 0 || !views.ledger.state(one.vault)) }
  }
}
