import { messageOf, NotFoundError } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { sleep } from '../../platform/clock.ts'
import type { Database } from '../../platform/database.ts'
import type { HeldPiece, PieceStore } from './piece-store.ts'

const scrubBytesPerSecond = 8 * 2 ** 20
/** Opening a file costs a seek, however small it is. */
const bytesPerSeek = 64 * 1024
const piecesPerPage = 64
const maxPauseMs = 60_000

type Cursor = { vault: VaultId; segment: SegmentId; point: number }

/** Rereads every piece at a bounded rate. Each block is authenticated on the disk, so one flipped bit shows. */
export class Scrubber {
  readonly #database: Database
  readonly #pieces: PieceStore
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  #lastStartMs: number

  constructor(database: Database, pieces: PieceStore, place: PeerSurroundings, signal: AbortSignal) {
    this.#database = database
    this.#pieces = pieces
    this.#place = place
    this.#signal = signal
    this.#lastStartMs = place.clock.elapsed()
  }

  #cursor(): Cursor | undefined {
    return this.#database.get<Cursor>('SELECT vault, segment, point + 0.0 AS point FROM scrub')
  }

  #dueInMs(): number {
    return this.#lastStartMs + this.#place.timings().auditEveryMs - this.#place.clock.elapsed()
  }

  /** Never long, so that a change of policy takes effect. */
  pauseMs(): number {
    return Math.max(1, Math.min(maxPauseMs, this.#dueInMs()))
  }

  /** Starts a pass if `audit.every` has gone by since the last began, or resumes one that a restart cut short. */
  async pass(): Promise<void> {
    const { clock, journal } = this.#place
    let cursor = this.#cursor()
    if (!cursor && this.#dueInMs() > 0) return
    this.#lastStartMs = clock.elapsed()
    for (;;) {
      const page = this.#pieces.page(cursor, piecesPerPage)
      for (const piece of page) if (piece.fate !== 'doomed') await this.#scrub(piece)
      const last = page[piecesPerPage - 1]
      if (!last) break
      cursor = { vault: last.vault, segment: last.segment.id, point: last.point }
      this.#database.run('INSERT OR REPLACE INTO scrub VALUES (1, ?, ?, ?)', cursor.vault, cursor.segment, cursor.point)
    }
    if (cursor) this.#database.run('DELETE FROM scrub')
    journal.count('scrub_passes_total')
  }

  async #scrub({ vault, segment: { id: segment }, point }: HeldPiece): Promise<void> {
    const { clock, journal } = this.#place
    const rest = (bytes: number) => sleep(clock, (1000 * bytes) / scrubBytesPerSecond, this.#signal)
    await rest(bytesPerSeek)
    try {
      await using piece = await this.#pieces.open(vault, segment, point)
      const isSound = await piece.isSound((bytes) => {
        journal.count('bytes_scrubbed_total', bytes)
        return rest(bytes)
      })
      // The piece may have been mended while its old file was being read.
      await using again = isSound ? undefined : await this.#pieces.open(vault, segment, point)
      if (again && !(await again.isSound())) this.#pieces.markDamaged(vault, segment, point, true)
    } catch (error) {
      this.#signal.throwIfAborted()
      if (!(error instanceof NotFoundError))
        journal.warn('cannot read a piece', { vault, segment, reason: messageOf(error) })
    }
  }
}
