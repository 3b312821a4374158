import { present } from '../../crypto/errors.ts'
import type { SegmentId } from '../../crypto/ids.ts'
import { repeat } from '../../platform/clock.ts'
import { Budget, coalesce } from '../../platform/turns.ts'
import type { Stored } from '../../protocol/log/entry.ts'
import { latestEpochNumber, roleOfUser, type VaultState } from '../../protocol/log/state.ts'
import type { OpenVault } from '../open-vault.ts'
import type { ChunkList } from '../parts/catalog/changes.ts'
import type { Content, Extent } from '../parts/content.ts'
import { writableEpoch } from '../parts/keys/new-epoch.ts'
import { readUnlogged } from '../parts/segments/downloader.ts'
import { newSegmentId, type PackedSegment, Packer, type Source } from '../parts/segments/packer.ts'
import { Placer } from '../parts/segments/placer.ts'
import { SealedSegment } from '../parts/segments/sealed-segment.ts'
import { WriterAudits } from '../parts/segments/writer-audits.ts'
import { type Shipment, writeEntry } from './commit.ts'

/** A segment is held until its holders have coded it, and on a full link the calls for that take as long as sending two more. */
const segmentsInFlight = 4
/** Finished segments are logged as pending, so that an interrupted upload keeps them: less often as it goes on. */
const unloggedMs = (ageMs: number) => Math.min(10_000, Math.max(2000, ageMs / 3))

interface Finished {
  stored: Stored
  chunks: ChunkList | undefined
}

/** Takes streams, and has their new bytes stored by the time that `finish` returns. Naming them is a separate step. */
export class Upload implements Shipment, Disposable {
  readonly #vault: OpenVault
  readonly #packer: Packer
  readonly #audits: WriterAudits
  readonly #stopped = new AbortController()
  readonly #signal: AbortSignal
  readonly #inFlight = new Budget(segmentsInFlight)
  readonly #placing = new Set<Promise<void>>()
  /** The memory of stored segments. A call that was given up may still send from it, and its holder refuses that. */
  readonly #spareRooms: Uint8Array[] = []
  #unlogged: Finished[] = []
  /** Segments that were encrypted again, because their epoch closed before they were logged. */
  readonly #renamed = new Map<SegmentId, SegmentId>()
  /** Logged segments that this upload counts on, each with the time at which to look at its lease. */
  readonly #leased = new Map<SegmentId, number>()
  /** Bytes that were sent, rather than found in the vault already. */
  sentBytes = 0

  constructor(vault: OpenVault, signal?: AbortSignal) {
    const { clock, random } = vault.session
    this.#vault = vault
    this.#signal = signal ? AbortSignal.any([signal, this.#stopped.signal]) : this.#stopped.signal
    this.#audits = new WriterAudits(vault, this.#signal)
    this.#packer = new Packer({
      contentKey: vault.contentKey(),
      random,
      find: (hash) => this.#findChunk(hash),
      emit: (packed) => this.#emit(packed),
    })
    const startMs = clock.elapsed()
    const pauseMs = () => Math.min(unloggedMs(clock.elapsed() - startMs), vault.leaseMs / 4)
    // A failure here is not final: the same segments go into the next entry.
    void repeat(
      clock,
      pauseMs,
      this.#signal,
      () => this.logPending(),
      () => {},
    )
  }

  [Symbol.dispose](): void {
    this.#stopped.abort()
    this.#audits[Symbol.dispose]()
  }

  add(source: Source, onBytes?: (bytes: number) => void): Promise<Content> {
    return this.#packer.add(source, (bytes) => {
      this.#signal.throwIfAborted()
      onBytes?.(bytes)
    })
  }

  addMoved(bytes: Uint8Array): Promise<Extent> {
    return this.#packer.addMoved(bytes)
  }

  async finish(): Promise<void> {
    await this.#packer.flush()
    await Promise.all(this.#placing)
    this.#signal.throwIfAborted()
  }

  /** Logs the finished segments, and renews the leases that are half over. */
  readonly logPending = coalesce(async () => {
    const { clock, ledger } = this.#vault.session
    const { leaseMs } = this.#vault
    const isDue = ([id, lookAtMs]: [SegmentId, number]) => {
      if (lookAtMs > clock.now()) return false
      const segment = ledger.placement(this.#vault.id, id)
      const dueMs = segment?.status === 'pending' ? segment.untilMs - leaseMs / 2 : Number.POSITIVE_INFINITY
      this.#leased.set(id, dueMs)
      return dueMs < clock.now()
    }
    const due = () => [...this.#leased].filter(isDue).map(([id]) => id)
    if (this.#unlogged.length === 0 && due().length === 0) return
    await writeEntry(this.#vault, this, this.#signal, () => {
      const segments = due()
      if (segments.length === 0 && this.#unlogged.length === 0) return undefined
      return { actions: segments.length > 0 ? [{ type: 'renew', segments, leaseMs }] : [], changes: {} }
    })
  })

  #findChunk(hash: Uint8Array): Extent | undefined {
    const { catalog, session, id } = this.#vault
    for (const { segment, offset, length, author } of catalog.chunksWith(hash)) {
      const role = roleOfUser(this.#vault.state, author)
      const status = this.#leased.has(segment) ? 'live' : session.ledger.segment(id, segment)?.status
      // Nobody has checked that the bytes match the hash, so only the word of a present writer counts.
      if ((role !== 'owner' && role !== 'writer') || (status !== 'live' && status !== 'pending')) continue
      if (!this.#leased.has(segment)) this.#leased.set(segment, 0)
      return { segment, offset, length }
    }
    return undefined
  }

  async #emit({ id, plaintext, chunks }: PackedSegment): Promise<void> {
    const release = await this.#inFlight.acquire(1, this.#signal)
    const sealed = await this.#seal(id, plaintext).catch((error: unknown) => {
      this.#stopped.abort(error)
      throw error
    })
    const placing: Promise<void> = this.#store(sealed)
      .then(
        (stored) => void this.#unlogged.push({ stored, chunks }),
        (error: unknown) => this.#stopped.abort(error),
      )
      .finally(() => {
        this.#placing.delete(placing)
        release()
      })
    this.#placing.add(placing)
  }

  async #seal(id: SegmentId, plaintext: Uint8Array): Promise<SealedSegment> {
    const epoch = await writableEpoch(this.#vault)
    return new SealedSegment(id, epoch, this.#vault.state.settings.k, plaintext, this.#spareRooms.pop())
  }

  async #store(sealed: SealedSegment): Promise<Stored> {
    const receipts = await new Placer(this.#vault, sealed, this.#signal).place()
    this.sentBytes += sealed.segment.size
    const forAudits = await this.#audits.prepare(sealed, receipts)
    this.#spareRooms.push(sealed.room)
    return { segment: sealed.segment, receipts, ...forAudits }
  }

  resolve(content: Content): Content {
    if (this.#renamed.size === 0) return content
    const latest = (id: SegmentId): SegmentId => (this.#renamed.has(id) ? latest(present(this.#renamed.get(id))) : id)
    return content.map((extent) => ({ ...extent, segment: latest(extent.segment) }))
  }

  cargo(state: VaultState) {
    // An entry whose fate was unknown when its call failed may have been decided since.
    const { ledger } = this.#vault.session
    const arrived = this.#unlogged.filter(({ stored }) => ledger.segment(state.id, stored.segment.id))
    for (const { stored, chunks } of arrived) {
      this.#leased.set(stored.segment.id, 0)
      if (chunks) this.#packer.forget(chunks)
    }
    this.#unlogged = this.#unlogged.filter((finished) => !arrived.includes(finished))
    return {
      stored: this.#unlogged.map(({ stored }) => stored),
      chunks: this.#unlogged.flatMap(({ chunks }) => chunks ?? []),
    }
  }

  /** A removed member knows the key of a closed epoch, so what was not logged in time is encrypted again. */
  readonly reseal = coalesce(async () => {
    this.cargo(this.#vault.state)
    for (const finished of [...this.#unlogged]) {
      const { segment, receipts } = finished.stored
      if (segment.epoch === latestEpochNumber(this.#vault.state)) continue
      const plaintext = await readUnlogged(this.#vault, segment, receipts, this.#signal)
      const id = newSegmentId(this.#vault.session.random)
      finished.stored = await this.#store(await this.#seal(id, plaintext))
      finished.chunks &&= { ...finished.chunks, segment: id }
      this.#renamed.set(segment.id, id)
    }
  })
}
