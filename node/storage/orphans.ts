import { type SegmentId, segmentIdSchema, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { piecesFolder } from './piece-file.ts'
import type { PieceStore } from './piece-store.ts'
import type { Views } from './views.ts'

const fileName = /^([0-9a-f]{32})\.(1?\d?\d|2[0-4]\d|25[0-5])$/

interface Orphan {
  file: string
  segment: SegmentId
  point: number
  storedMs: number
}

/** Piece files that outlived their database. The logs say which of them are still wanted, so none is fetched again. */
export class Orphans {
  readonly #database: Database
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings

  constructor(database: Database, pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#database = database
    this.#pieces = pieces
    this.#views = views
    this.#place = place
  }

  /** Lists the files, if the database knows of none. It runs before any piece is taken in. */
  async find(): Promise<void> {
    const { disk, clock, journal } = this.#place
    if (this.#database.get('SELECT 1 FROM pieces UNION ALL SELECT 1 FROM orphans LIMIT 1')) return
    const found: [string, string][] = []
    for (const vault of await disk.list(piecesFolder)) {
      if (!vaultIdSchema.safeParse(vault).success) continue
      for (const file of await disk.list(`${piecesFolder}/${vault}`)) if (fileName.test(file)) found.push([vault, file])
    }
    if (found.length === 0) return
    this.#database.transaction(() => {
      for (const row of found)
        this.#database.run('INSERT INTO orphans VALUES (?, ?, ?)', ...row, Math.floor(clock.now()))
    })
    journal.warn('found pieces that the database does not know: the logs will say whose they are', {
      pieces: found.length,
    })
  }

  vaults(): VaultId[] {
    return this.#database.all<{ vault: VaultId }>('SELECT DISTINCT vault FROM orphans').map(({ vault }) => vault)
  }

  of(vault: VaultId): Orphan[] {
    const sql = 'SELECT file, found_ms FROM orphans WHERE vault = ?'
    return this.#database.all<{ file: string; found_ms: number }>(sql, vault).map(({ file, found_ms }) => {
      const [segment, point] = file.split('.')
      return { file, segment: segmentIdSchema.parse(segment), point: Number(point), storedMs: found_ms }
    })
  }

  /** Adopts the files whose segments the log has, and frees those that it gave up. The others wait. */
  async settle(vault: VaultId, signal: AbortSignal): Promise<void> {
    const follower = this.#views.follower(vault)
    const { state, ledger } = follower
    const forget = ({ file }: Orphan) =>
      this.#database.run('DELETE FROM orphans WHERE vault = ? AND file = ?', vault, file)
    const gone: Orphan[] = []
    this.#database.transaction(() => {
      for (const orphan of this.of(vault)) {
        const segment = ledger.segment(vault, orphan.segment)
        if (state.removal?.purged || segment?.status === 'gone') gone.push(orphan)
        else if (segment) {
          // A receipt for the present revision may be out, so the piece stays until that has passed.
          this.#pieces.adopt({ vault, segment, point: orphan.point }, segment.revision, state.owner)
          forget(orphan)
        }
      }
    })
    if (gone.length === 0 || !(await follower.isConfirmed(state, signal))) return
    for (const orphan of gone) {
      await this.#place.disk.remove(`${piecesFolder}/${vault}/${orphan.file}`)
      forget(orphan)
    }
  }
}
