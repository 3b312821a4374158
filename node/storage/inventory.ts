import { type SegmentId, segmentIdSchema, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { piecesFolder } from './piece-file.ts'
import type { PieceKey, PieceRows } from './piece-rows.ts'
import type { PieceStore } from './piece-store.ts'
import type { Views } from './views.ts'

const fileName = /^([0-9a-f]{32})\.(1?\d?\d|2[0-4]\d|25[0-5])$/

/** A file that has no row, of a segment that the log does not place. */
interface Orphan extends PieceKey {
  /** On the clock that never goes back. */
  foundAtMs: number
}

function keyOf(vault: VaultId, file: string): PieceKey | undefined {
  const [, segment, point] = fileName.exec(file) ?? []
  return segment ? { vault, segment: segmentIdSchema.parse(segment), point: Number(point) } : undefined
}

/**
 * Holds the rows against the files on one side and the log on the other. So a peer whose database or whole folder is
 * old, lost or rotten keeps the files that it has, and knows which it lacks. It reads no piece.
 */
export class Inventory {
  readonly #rows: PieceRows
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings
  /** The vaults that have files and may have no row. */
  readonly #found = new Set<VaultId>()
  readonly #orphans = new Map<VaultId, Map<string, Orphan>>()
  readonly #reviewedAtMs = new Map<VaultId, number>()

  constructor(rows: PieceRows, pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#rows = rows
    this.#pieces = pieces
    this.#views = views
    this.#place = place
  }

  async findVaults(): Promise<void> {
    const { disk } = this.#place
    const known = new Set(this.#rows.vaults())
    for (const name of await disk.list(piecesFolder)) {
      const vault = vaultIdSchema.safeParse(name).data
      if (vault && !known.has(vault) && (await disk.list(`${piecesFolder}/${vault}`)).length > 0) this.#found.add(vault)
    }
  }

  vaults(): VaultId[] {
    return [...new Set([...this.#rows.vaults(), ...this.#found])]
  }

  /** Has the next `take` go through the vault's whole ledger. */
  doubt(vault: VaultId): void {
    this.#reviewedAtMs.delete(vault)
  }

  orphans(vault: VaultId): Orphan[] {
    return [...(this.#orphans.get(vault)?.values() ?? [])]
  }

  /** Returns up to `limit` segments whose logged piece has no file. The ledger must have just been read. */
  async take(vault: VaultId, limit: number): Promise<SegmentId[]> {
    this.#review(vault)
    // The rows come first: a piece that is logged by now had its file before.
    const fates = this.#rows.fatesByFile(vault)
    const files = new Set(await this.#place.disk.list(`${piecesFolder}/${vault}`))
    this.#adopt(
      vault,
      [...files].filter((file) => !fates.has(file)),
    )
    const lost: SegmentId[] = []
    for (const [file, fate] of fates) {
      const key = fate === 'logged' && !files.has(file) && lost.length < limit && keyOf(vault, file)
      if (key && this.#pieces.loggedAs(key)) lost.push(key.segment)
    }
    return lost
  }

  /** Gives a sound row to every piece that the log names this peer for, whether or not its file is there. */
  #review(vault: VaultId): void {
    const { clock, timings, transport, journal } = this.#place
    if (clock.elapsed() - (this.#reviewedAtMs.get(vault) ?? Number.NEGATIVE_INFINITY) < timings().auditEveryMs) return
    let adopted = 0
    this.#rows.transaction(() => {
      for (const segment of this.#views.ledger.segments(vault)) {
        const own = segment.status !== 'gone' && segment.holders.find(({ peer }) => peer === transport.self)
        if (own && this.#pieces.adopt({ vault, segment: segment.id, point: own.point })) adopted++
      }
      this.#rows.deleteRotten(vault)
      this.#pieces.reviewFates(vault)
    })
    this.#reviewedAtMs.set(vault, clock.elapsed())
    if (adopted > 0) journal.warn('the database lacked pieces that the log gives this peer', { vault, pieces: adopted })
  }

  #adopt(vault: VaultId, files: readonly string[]): void {
    const before = this.#orphans.get(vault)
    const orphans = new Map<string, Orphan>()
    const adopt = () => {
      for (const file of files) {
        const key = keyOf(vault, file)
        if (!key || this.#rows.get(key) || this.#pieces.adopt(key)) continue
        orphans.set(file, before?.get(file) ?? { ...key, foundAtMs: this.#place.clock.elapsed() })
      }
    }
    if (files.length > 0) this.#rows.transaction(adopt)
    this.#orphans.set(vault, orphans)
    if (orphans.size > 0) this.#found.add(vault)
    else this.#found.delete(vault)
  }

  /** The orphans that the log has given up. The others wait for it to name them. */
  doomedOrphans(vault: VaultId): Orphan[] {
    const { ledger } = this.#views
    const isPurged = ledger.state(vault)?.removal?.purged
    return this.orphans(vault).filter(({ segment }) => isPurged || ledger.segment(vault, segment)?.status === 'gone')
  }

  async free({ vault, segment, point }: Orphan): Promise<void> {
    const file = `${segment}.${point}`
    await this.#place.disk.remove(`${piecesFolder}/${vault}/${file}`)
    this.#orphans.get(vault)?.delete(file)
  }
}
