import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError, NotFoundError } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { isDiskFull } from '../../platform/reserve.ts'
import { Turns } from '../../platform/turns.ts'
import type { Receipt, Segment } from '../../protocol/log/entry.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import { signReceipt } from '../../protocol/log/receipts.ts'
import type { Outcome } from '../../protocol/log/rules.ts'
import type { Placement } from '../../protocol/log/state.ts'
import { fileBytesOf, type PieceName, PieceReader, PieceWriter, pathOf } from './piece-file.ts'
import type { Fate, PieceKey, PieceRow, PieceRows } from './piece-rows.ts'
import type { Payer, Space } from './space.ts'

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
}: PieceRow): HeldPiece => ({
  vault,
  segment: { id, epoch, k, size, root },
  point,
  revision,
  storedMs: stored_ms,
  fate,
  damaged: damaged === 1,
})

const keyOf = ({ vault, segment, point }: PieceName): PieceKey => ({ vault, segment: segment.id, point })

export const sameSegment = (a: Segment, b: Segment) =>
  a.id === b.id && a.epoch === b.epoch && a.k === b.k && a.size === b.size && equalBytes(a.root, b.root)

/**
 * The pieces on one peer. A piece that has a receipt is never replaced by other content: the log could still come to
 * name it. Its row is written before its file appears and deleted after the file goes, so no file is ever orphaned.
 */
export class PieceStore {
  readonly #rows: PieceRows
  readonly #place: PeerSurroundings
  readonly #space: Space
  readonly #ledger: () => Ledger
  readonly #turns = new Turns<string>()
  onDamage = (_vault: VaultId) => {}
  /** Called when an entry names this peer for a piece that has no row. */
  onUnknown = (_vault: VaultId) => {}

  constructor(rows: PieceRows, space: Space, place: PeerSurroundings, ledger: () => Ledger) {
    this.#rows = rows
    this.#space = space
    this.#place = place
    this.#ledger = ledger
  }

  /** A piece that the log gives this peer is found even if its row is not. */
  find(vault: VaultId, segment: SegmentId, point: number): HeldPiece | undefined {
    const key = { vault, segment, point }
    const row = this.#rows.get(key) ?? (this.loggedAs(key) && this.adopt(key) ? this.#rows.get(key) : undefined)
    return row && heldOf(row)
  }

  /** The placement that names this peer for the piece, if there is one. */
  loggedAs({ vault, segment, point }: PieceKey): Placement | undefined {
    const placement = this.#ledger().state(vault)?.removal?.purged
      ? undefined
      : this.#ledger().placement(vault, segment)
    const isOwn = placement?.holders.some((one) => one.peer === this.#place.transport.self && one.point === point)
    return isOwn ? placement : undefined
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
    const row = this.#rows.get({ vault, segment, point })
    if (!row || row.damaged === Number(damaged)) return
    this.#rows.save({ ...row, damaged: Number(damaged) })
    if (!damaged) return
    this.#place.journal.warn('a piece is damaged', { vault, segment })
    this.#place.journal.count('pieces_damaged_total')
    this.onDamage(vault)
  }

  /** The segments whose logged piece is known to be damaged. */
  damagedIn(vault: VaultId, limit: number): SegmentId[] {
    return this.#rows.damaged(vault, limit).map(({ segment }) => segment)
  }

  /** The pieces of a vault that the log names this peer for, or may yet. */
  countNeeded(vault: VaultId): number {
    return [...this.#rows.fatesByFile(vault).values()].filter((fate) => fate !== 'doomed').length
  }

  /** Makes a piece's row from the log's placement, if it has none or one that the log refutes. Returns whether it did. */
  adopt(key: PieceKey): boolean {
    const { vault, point } = key
    const state = this.#ledger().state(vault)
    const segment = state?.removal?.purged ? undefined : this.#ledger().placement(vault, key.segment)
    const before = this.#rows.get(key)
    if (!state || !segment) return false
    if (before && (sameSegment(heldOf(before).segment, segment) || !this.loggedAs(key))) return false
    const bytes = fileBytesOf(segment)
    // A receipt for the present revision may be out, so the piece stays until that has passed.
    this.#save({ vault, segment, point }, { revision: segment.revision, bytes, payer: state.owner })
    if (before) this.#space.give(before.payer, before.bytes, before.size)
    this.#space.give(state.owner, -bytes, -segment.size)
    return true
  }

  withFate(vault: VaultId, fate: Exclude<Fate, 'logged'>): HeldPiece[] {
    return this.#rows.withFate(vault, fate).map(heldOf)
  }

  /** Up to `limit` pieces that follow `after`, in a fixed order. */
  page(after: PieceKey | undefined, limit: number): HeldPiece[] {
    return this.#rows.page(after, limit).map(heldOf)
  }

  async receive(name: PieceName, payer: Payer): Promise<IncomingPiece> {
    const { size } = name.segment
    const bytes = fileBytesOf(name.segment)
    // Mending a piece in place must work on a peer that is at its capacity.
    let charged = !this.#rows.get(keyOf(name))
    if (charged) this.#space.take(payer, bytes, size)
    const refund = () => {
      if (charged) this.#space.give(payer.name, bytes, size)
      charged = false
    }
    const explain = (error: unknown): never => {
      refund()
      throw isDiskFull(error) ? this.#space.diskFull() : error
    }
    const writer = await PieceWriter.create(this.#place, name).catch(explain)
    const commit = async (hashes: Uint8Array, revision: number, unchecked: boolean) => {
      await writer.finish(hashes)
      await this.#turns.take(pathOf(name), async () => {
        // Blocks that this peer has not checked against the writer's hashes never replace a piece.
        if (unchecked && this.#rows.get(keyOf(name))) throw new ConflictError('it holds that piece already')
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
    const before = this.#rows.get(keyOf(name))
    if (before && !sameSegment(heldOf(before).segment, name.segment))
      throw new ConflictError('it holds another segment with this ID')
    this.#save(name, { revision: Math.max(revision, before?.revision ?? 0), bytes, payer: before?.payer ?? payer })
    return !before
  }

  #save(name: PieceName, terms: Pick<PieceRow, 'revision' | 'bytes' | 'payer'>): void {
    const { epoch, k, size, root } = name.segment
    const row = { ...keyOf(name), ...terms, epoch, k, size, root }
    this.#rows.save({ ...row, stored_ms: Math.floor(this.#place.clock.now()), fate: this.#fateOf(row), damaged: 0 })
  }

  /** A receipt for the placement's present revision, if the log has the segment. The piece stays until that has passed. */
  offerAgain(piece: HeldPiece): Receipt | undefined {
    const placement = this.#ledger().placement(piece.vault, piece.segment.id)
    const row = this.#rows.get(keyOf(piece))
    if (!placement || !row || !sameSegment(placement, piece.segment)) return undefined
    const { revision } = placement
    this.#save(piece, { revision: Math.max(revision, row.revision), bytes: row.bytes, payer: row.payer })
    return signReceipt(this.#place.identity, piece.vault, piece.segment, revision, piece.point)
  }

  #fateOf({ vault, segment: id, point, revision }: PieceKey & { revision: number }): Fate {
    if (this.#ledger().state(vault)?.removal?.purged) return 'doomed'
    const segment = this.#ledger().segment(vault, id)
    if (!segment) return 'unlogged'
    if (segment.status === 'gone') return 'doomed'
    if (segment.holders.some((holder) => holder.peer === this.#place.transport.self && holder.point === point))
      return 'logged'
    return segment.revision > revision ? 'doomed' : 'unlogged'
  }

  #reviewFate(row: PieceRow): Fate {
    const fate = this.#fateOf(row)
    if (fate !== row.fate) this.#rows.save({ ...row, fate })
    return fate
  }

  /** Works out the fate of each of a vault's pieces again. */
  reviewFates(vault: VaultId): void {
    for (const row of this.#rows.ofVault(vault)) this.#reviewFate(row)
  }

  /** Brings the pieces' fates in line with an entry, inside its transaction. */
  follow({ state, changed }: Outcome): void {
    if (state.removal?.purged) this.reviewFates(state.id)
    for (const segment of changed.values()) {
      const fates = this.#rows.ofSegment(state.id, segment.id).map((row) => this.#reviewFate(row))
      const isNamed =
        segment.status !== 'gone' && segment.holders.some(({ peer }) => peer === this.#place.transport.self)
      if (isNamed && !fates.includes('logged')) this.onUnknown(state.id)
    }
  }

  /** Frees a piece that was found doomed, unless it has been stored again since, or the ledger does not agree. */
  free(piece: HeldPiece): Promise<void> {
    return this.#turns.take(pathOf(piece), async () => {
      const row = this.#rows.get(keyOf(piece))
      if (row?.revision !== piece.revision || this.#reviewFate(row) !== 'doomed') return
      await this.#place.disk.remove(pathOf(piece))
      this.#rows.delete(row)
      this.#space.give(row.payer, row.bytes, row.size)
      this.#place.journal.count('pieces_freed_total')
    })
  }
}
