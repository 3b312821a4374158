import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError, NotFoundError, systemCodeOf } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { Turns } from '../../platform/turns.ts'
import type { Receipt, Segment } from '../../protocol/log/entry.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import { signReceipt } from '../../protocol/log/receipts.ts'
import type { Outcome } from '../../protocol/log/rules.ts'
import { fileBytesOf, type PieceName, PieceReader, PieceWriter, pathOf } from './piece-file.ts'
import type { Payer, Space } from './space.ts'

/** `unlogged`: the log may yet name this peer for it. `doomed`: the log does not, and never will. */
type Fate = 'unlogged' | 'logged' | 'doomed'

interface Row extends Omit<Segment, 'id'> {
  vault: VaultId
  segment: SegmentId
  point: number
  revision: number
  bytes: number
  payer: string
  stored_ms: number
  fate: Fate
  damaged: number
}

export interface HeldPiece extends PieceName {
  revision: number
  storedMs: number
  fate: Fate
  /** Whether its file was found damaged or gone. */
  damaged: boolean
}

/** A piece on its way in. It holds its room until it is committed or dropped. */
export interface IncomingPiece {
  writer: PieceWriter
  write(firstStripe: number, blocks: readonly Uint8Array[]): Promise<void>
  /** Returns the receipt once the piece would survive a power cut. */
  commit(hashes: Uint8Array, revision: number, options?: { unchecked: boolean }): Promise<Receipt>
  close(): Promise<void>
}

const heldOf = ({
  vault,
  segment: id,
  point,
  epoch,
  k,
  size,
  root,
  revision,
  stored_ms,
  fate,
  damaged,
}: Row): HeldPiece => ({
  vault,
  segment: { id, epoch, k, size, root },
  point,
  revision,
  storedMs: stored_ms,
  fate,
  damaged: damaged === 1,
})

export const sameSegment = (a: Segment, b: Segment) =>
  a.id === b.id && a.epoch === b.epoch && a.k === b.k && a.size === b.size && equalBytes(a.root, b.root)

/**
 * The pieces on one peer. A piece that has a receipt is never replaced by other content: the log could still come to
 * name it. Its row is written before its file appears and deleted after the file goes, so no file is ever orphaned.
 */
export class PieceStore {
  readonly #database: Database
  readonly #place: PeerSurroundings
  readonly #space: Space
  readonly #ledger: () => Ledger
  readonly #turns = new Turns<string>()
  onDamage = (_vault: VaultId) => {}

  constructor(database: Database, space: Space, place: PeerSurroundings, ledger: () => Ledger) {
    this.#database = database
    this.#space = space
    this.#place = place
    this.#ledger = ledger
  }

  #row(vault: VaultId, segment: SegmentId, point: number): Row | undefined {
    return this.#database.get<Row>(
      'SELECT * FROM pieces WHERE vault = ? AND segment = ? AND point = ?',
      vault,
      segment,
      point,
    )
  }

  find(vault: VaultId, segment: SegmentId, point: number): HeldPiece | undefined {
    const row = this.#row(vault, segment, point)
    return row && heldOf(row)
  }

  async open(vault: VaultId, segment: SegmentId, point: number): Promise<PieceReader> {
    const held = this.find(vault, segment, point)
    if (!held) throw new NotFoundError('it does not have the piece')
    // In turn, so that a file which is about to appear, or has just been freed, is not taken for lost.
    return this.#turns.take(pathOf(held), () =>
      PieceReader.open(this.#place, held).catch((error: unknown) => {
        if (error instanceof NotFoundError) this.markDamaged(vault, segment, point, true)
        throw error
      }),
    )
  }

  /** Tells the operator, and through `onDamage` the auditor, of a piece that is newly found damaged. */
  markDamaged(vault: VaultId, segment: SegmentId, point: number, damaged: boolean): void {
    const sql = 'UPDATE pieces SET damaged = ?1 WHERE vault = ?2 AND segment = ?3 AND point = ?4 AND damaged != ?1'
    if (this.#database.run(sql, Number(damaged), vault, segment, point) === 0 || !damaged) return
    this.#place.journal.warn('a piece is damaged', { vault, segment })
    this.#place.journal.count('pieces_damaged_total')
    this.onDamage(vault)
  }

  /** The segments whose logged piece is known to be damaged. */
  damagedIn(vault: VaultId, limit: number): SegmentId[] {
    const sql = "SELECT segment FROM pieces WHERE vault = ? AND damaged AND fate = 'logged' LIMIT ?"
    return this.#database.all<{ segment: SegmentId }>(sql, vault, limit).map(({ segment }) => segment)
  }

  /** The pieces of a vault that the log names this peer for, or may yet. */
  countNeeded(vault: VaultId): number {
    const sql = "SELECT count(*) AS n FROM pieces WHERE vault = ? AND fate != 'doomed'"
    return this.#database.get<{ n: number }>(sql, vault)?.n ?? 0
  }

  /** Takes charge of a file whose row was lost with the database. */
  adopt(name: PieceName, revision: number, payer: string): void {
    const bytes = fileBytesOf(name.segment)
    if (this.find(name.vault, name.segment.id, name.point)) return
    this.#record(name, revision, bytes, payer)
    this.#space.give(payer, -bytes, -name.segment.size)
  }

  vaults(): VaultId[] {
    const sql = 'SELECT id FROM vaults WHERE EXISTS (SELECT 1 FROM pieces WHERE vault = id)'
    return this.#database.all<{ id: VaultId }>(sql).map(({ id }) => id)
  }

  withFate(vault: VaultId, fate: Exclude<Fate, 'logged'>): HeldPiece[] {
    return this.#database
      .all<Row>("SELECT * FROM pieces WHERE vault = ? AND fate != 'logged' AND fate = ?", vault, fate)
      .map(heldOf)
  }

  /** Up to `limit` pieces that follow `after`, in a fixed order. */
  page(after: Pick<Row, 'vault' | 'segment' | 'point'> | undefined, limit: number): HeldPiece[] {
    const sql = 'SELECT * FROM pieces WHERE (vault, segment, point) > (?, ?, ?) ORDER BY vault, segment, point LIMIT ?'
    return this.#database.all<Row>(sql, after?.vault ?? '', after?.segment ?? '', after?.point ?? 0, limit).map(heldOf)
  }

  async receive(name: PieceName, payer: Payer): Promise<IncomingPiece> {
    const { size } = name.segment
    const bytes = fileBytesOf(name.segment)
    // Mending a piece in place must work on a peer that is at its capacity.
    let charged = !this.#row(name.vault, name.segment.id, name.point)
    if (charged) this.#space.take(payer, bytes, size)
    const refund = () => {
      if (charged) this.#space.give(payer.name, bytes, size)
      charged = false
    }
    const explain = (error: unknown): never => {
      refund()
      throw ['ENOSPC', 'EDQUOT'].includes(systemCodeOf(error) ?? '') ? this.#space.diskFull() : error
    }
    const writer = await PieceWriter.create(this.#place, name).catch(explain)
    const commit = async (hashes: Uint8Array, revision: number, unchecked: boolean) => {
      await writer.finish(hashes)
      await this.#turns.take(pathOf(name), async () => {
        // Blocks that this peer has not checked against the writer's hashes never replace a piece.
        if (unchecked && this.#row(name.vault, name.segment.id, name.point))
          throw new ConflictError('it holds that piece already')
        if (this.#record(name, revision, bytes, payer.name)) {
          if (!charged) this.#space.give(payer.name, -bytes, -size)
          charged = false
        }
        await writer.publish()
      })
      this.#place.journal.count('pieces_stored_total')
      return signReceipt(this.#place.identity, name.vault, name.segment, revision, name.point)
    }
    return {
      writer,
      write: (firstStripe, blocks) => writer.write(firstStripe, blocks).catch(explain),
      commit: (hashes, revision, options) => commit(hashes, revision, options?.unchecked ?? false).catch(explain),
      close: () => writer.close().finally(refund),
    }
  }

  /** Returns whether the piece is new here. */
  #record(name: PieceName, revision: number, bytes: number, payer: string): boolean {
    const { vault, segment, point } = name
    const before = this.find(vault, segment.id, point)
    if (before && !sameSegment(before.segment, segment))
      throw new ConflictError('it holds another segment with this ID')
    const latest = Math.max(revision, before?.revision ?? 0)
    this.#database.run(
      `INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)
       ON CONFLICT DO UPDATE
       SET revision = excluded.revision, stored_ms = excluded.stored_ms, fate = excluded.fate, damaged = 0`,
      ...[vault, segment.id, point, segment.epoch, segment.k, segment.size, segment.root],
      ...[latest, bytes, payer, Math.floor(this.#place.clock.now()), this.#fateOf(vault, segment.id, point, latest)],
    )
    return !before
  }

  #fateOf(vault: VaultId, id: SegmentId, point: number, revision: number): Fate {
    if (this.#ledger().state(vault)?.removal?.purged) return 'doomed'
    const segment = this.#ledger().segment(vault, id)
    if (!segment) return 'unlogged'
    if (segment.status === 'gone') return 'doomed'
    if (segment.holders.some((holder) => holder.peer === this.#place.transport.self && holder.point === point))
      return 'logged'
    return segment.revision > revision ? 'doomed' : 'unlogged'
  }

  /** Brings the pieces' fates in line with an entry, inside its transaction. */
  follow({ state, changed }: Outcome): void {
    if (state.removal?.purged) this.#database.run("UPDATE pieces SET fate = 'doomed' WHERE vault = ?", state.id)
    for (const id of changed.keys()) {
      for (const row of this.#database.all<Row>('SELECT * FROM pieces WHERE vault = ? AND segment = ?', state.id, id)) {
        const sql = 'UPDATE pieces SET fate = ? WHERE vault = ? AND segment = ? AND point = ?'
        this.#database.run(sql, this.#fateOf(state.id, id, row.point, row.revision), state.id, id, row.point)
      }
    }
  }

  /** Frees a piece that was found doomed, unless it has been stored again since. */
  free(piece: HeldPiece): Promise<void> {
    return this.#turns.take(pathOf(piece), async () => {
      const row = this.#row(piece.vault, piece.segment.id, piece.point)
      if (row?.fate !== 'doomed' || row.revision !== piece.revision) return
      await this.#place.disk.remove(pathOf(piece))
      this.#database.run(
        'DELETE FROM pieces WHERE vault = ? AND segment = ? AND point = ?',
        row.vault,
        row.segment,
        row.point,
      )
      this.#space.give(row.payer, row.bytes, row.size)
      this.#place.journal.count('pieces_freed_total')
    })
  }
}
