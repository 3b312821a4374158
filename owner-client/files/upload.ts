import type { SegmentId } from '../../crypto/ids.ts'
import { Budget } from '../../platform/turns.ts'
import type { Stored } from '../../protocol/log/entry.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import { roleOfUser } from '../../protocol/log/state.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import type { Content, Extent } from '../parts/content.ts'
import type { Epochs } from '../parts/keys/epochs.ts'
import type { Naming, Warn } from '../parts/naming.ts'
import type { Downloader } from '../parts/segments/downloader.ts'
import { newSegmentId, type PackedSegment, Packer, type Source } from '../parts/segments/packer.ts'
import { Placer, type PlacerParts } from '../parts/segments/placer.ts'
import { SealedSegment } from '../parts/segments/sealed-segment.ts'
import { type WriterAuditParts, WriterAudits } from '../parts/segments/writer-audits.ts'
import { PendingSegments, type ShipmentParts } from './pending-segments.ts'

/** A segment is held until its holders have coded it, and on a full link the calls for that take as long as sending two more. */
const segmentsInFlight = 4

export interface UploadParts extends ShipmentParts {
  session: PlacerParts['session'] & WriterAuditParts['session']
  log: Pick<Follower, 'vault' | 'state' | 'ledger' | 'placement'>
  catalog: Pick<Catalog, 'contentKey' | 'chunksWith'>
  epochs: Pick<Epochs, 'writable'>
  downloader: Pick<Downloader, 'readUnlogged'>
  naming: Naming
  warn: Warn
}

export type StartUpload = (signal?: AbortSignal) => Upload

/**
 * Stores streams in a vault, in the steps of the design. The caller takes the last step, and until then no file has
 * changed:
 *
 *     using upload = startUpload(signal)
 *     const content = await upload.add(source)
 *     await upload.finish()
 *     await committer.commit(upload.shipment, () => [{ path, file: { kind: 'file', content } }])
 */
export class Upload implements Disposable {
  /** The stored segments, which the entry that names the files carries into the log. */
  readonly shipment: PendingSegments
  /** Bytes that were sent, rather than found in the vault already. */
  sentBytes = 0
  readonly #parts: UploadParts
  readonly #packer: Packer
  readonly #audits: WriterAudits
  readonly #stopped = new AbortController()
  readonly #signal: AbortSignal
  readonly #inFlight = new Budget(segmentsInFlight)
  readonly #placing = new Set<Promise<void>>()
  /** The memory of stored segments. A call that was given up may still send from it, and its holder refuses that. */
  readonly #spareRooms: Uint8Array[] = []

  constructor(parts: UploadParts, signal?: AbortSignal) {
    this.#parts = parts
    this.#signal = signal ? AbortSignal.any([signal, this.#stopped.signal]) : this.#stopped.signal
    this.#audits = new WriterAudits(parts, this.#signal)
    this.#packer = new Packer({
      contentKey: parts.catalog.contentKey,
      random: parts.session.random,
      find: (hash) => this.#findChunk(hash),
      emit: (packed) => this.#send(packed),
    })
    this.shipment = new PendingSegments(parts, this.#signal, {
      onLogged: (chunks) => this.#packer.forget(chunks),
      storeAgain: (stored) => this.#storeAgain(stored),
    })
  }

  /** Step 1: cuts a stream into chunks, drops those that the vault has, and packs the rest into segments. */
  add(source: Source, onBytes?: (bytes: number) => void): Promise<Content> {
    return this.#packer.add(source, (bytes) => {
      this.#signal.throwIfAborted()
      onBytes?.(bytes)
    })
  }

  /** Packs bytes that the vault holds elsewhere, and so must not be looked up. */
  addMoved(bytes: Uint8Array): Promise<Extent> {
    return this.#packer.addMoved(bytes)
  }

  #findChunk(hash: Uint8Array): Extent | undefined {
    const { catalog, log } = this.#parts
    for (const { segment, offset, length, author } of catalog.chunksWith(hash)) {
      const role = roleOfUser(log.state, author)
      // Nobody has checked that the bytes match the hash, so only the word of a present writer counts.
      if ((role === 'owner' || role === 'writer') && this.shipment.countOn(segment)) return { segment, offset, length }
    }
    return undefined
  }

  /** Takes each full segment through the steps that follow, while the next ones are packed. */
  async #send({ id, plaintext, chunks }: PackedSegment): Promise<void> {
    const release = await this.#inFlight.acquire(1, this.#signal)
    const sealed = await this.#seal(id, plaintext).catch((error: unknown) => {
      this.#stopped.abort(error)
      throw error
    })
    const placing: Promise<void> = this.#place(sealed)
      .then(
        (stored) => this.shipment.add(stored, chunks),
        (error: unknown) => this.#stopped.abort(error),
      )
      .finally(() => {
        this.#placing.delete(placing)
        release()
      })
    this.#placing.add(placing)
  }

  /** Step 2: encrypts a segment under a key derived from the epoch's, and hashes every block. */
  async #seal(id: SegmentId, plaintext: Uint8Array): Promise<SealedSegment> {
    const { epochs, log } = this.#parts
    const epoch = await epochs.writable()
    return new SealedSegment(id, epoch, log.state.settings.k, plaintext, this.#spareRooms.pop())
  }

  /** Steps 3 and 4: k peers get the blocks, the other holders code their pieces from those, and all sign receipts. */
  async #place(sealed: SealedSegment): Promise<Stored> {
    const receipts = await new Placer(this.#parts, sealed, this.#signal).place()
    this.sentBytes += sealed.segment.size
    const forAudits = await this.#audits.prepare(sealed, receipts)
    this.#spareRooms.push(sealed.room)
    return { segment: sealed.segment, receipts, ...forAudits }
  }

  /** Returns when all that was added is on its holders. Step 5, the entry, may then follow. */
  async finish(): Promise<void> {
    await this.#packer.flush()
    await Promise.all(this.#placing)
    this.#signal.throwIfAborted()
  }

  async #storeAgain({ segment, receipts }: Stored): Promise<Stored> {
    const { downloader, session } = this.#parts
    const plaintext = await downloader.readUnlogged(segment, receipts, this.#signal)
    return this.#place(await this.#seal(newSegmentId(session.random), plaintext))
  }

  [Symbol.dispose](): void {
    this.#stopped.abort()
    this.#audits[Symbol.dispose]()
  }
}
