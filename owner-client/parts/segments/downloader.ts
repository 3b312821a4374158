import type { KeyObject } from 'node:crypto'
import { pipe } from 'it-pipe'
import { free, totalLength } from '../../../crypto/bytes.ts'
import { decryptBlock } from '../../../crypto/cipher.ts'
import { DamagedError, kindOf, NotFoundError, present, StrewError } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { type Shape, segmentKey, shapeOf } from '../../../crypto/segment.ts'
import type { Pace } from '../../../network/pace.ts'
import type { Line } from '../../../network/rpc.ts'
import { RottenRowError } from '../../../platform/row-sum.ts'
import { prefetch } from '../../../platform/turns.ts'
import type { Holder, Segment } from '../../../protocol/log/entry.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import type { Placement } from '../../../protocol/log/state.ts'
import type { VaultLog } from '../../../protocol/log/vault-log.ts'
import { Collector } from '../../../protocol/pieces/collector.ts'
import { stripesPerWindow } from '../../../protocol/pieces/protocol.ts'
import type { Catalog } from '../catalog/catalog.ts'
import { followMoves } from '../catalog/relocations.ts'
import type { Extent } from '../content.ts'
import { type Content, segmentsOf, sliceContent } from '../content.ts'
import type { Keyring } from '../keys/keyring.ts'
import type { Lookout } from '../lookout.ts'
import type { Naming, Warn } from '../naming.ts'
import { rescueAdvice } from '../rescue-advice.ts'
import { concatenated } from './feed.ts'

const spansAhead = 6
/** Ranges that lie this many blocks apart, or closer, are fetched together. */
const maxGapBlocks = 4
const maxRangesPerSpan = 8192
const maxOpenSegments = 32

type Located = Segment & { holders: readonly Holder[] }

/** Blocks of one segment that are fetched together, and the ranges of plaintext that are wanted from them. */
interface Span {
  segment: SegmentId
  first: number
  end: number
  ranges: { offset: number; length: number }[]
}

export interface DownloaderParts {
  session: Line & { readPace: Pace }
  log: Pick<VaultLog, 'vault' | 'state' | 'ledger' | 'placement'> & { sync(): Promise<unknown> }
  catalog: Pick<Catalog, 'movesOf'>
  keyring: Pick<Keyring, 'key'>
  naming: Naming
  warn: Warn
  lookout: Pick<Lookout, 'notePiece'>
  /** Brings the ledger and the catalog up to date. */
  catchUp(): Promise<void>
}

/** Reads a vault's content from the storage peers. */
export class Downloader {
  readonly #parts: DownloaderParts

  constructor(parts: DownloaderParts) {
    this.#parts = parts
  }

  /**
   * The bytes of the extents, in order, as a few MiB of slices at a time. No slice spans two extents. Where a repack
   * frees a segment under the read, it goes on from the place that now has the same bytes.
   */
  async *read(extents: Iterable<Extent>, signal?: AbortSignal): AsyncGenerator<Uint8Array[]> {
    const { log, catalog, catchUp } = this.#parts
    for (let left: Content = [...extents]; ; ) {
      let doneBytes = 0
      try {
        for await (const slices of this.readFrom((id) => this.locate(id), left, signal)) {
          doneBytes += totalLength(slices)
          yield slices
        }
        return
      } catch (error) {
        if (signal?.aborted || !(error instanceof StrewError) || error.kind === 'denied') throw error
        const isGone = (id: SegmentId) => !log.placement(id)
        // The collector has just read the log, unless the segment was known to be gone before it began.
        if (!(error instanceof RottenRowError) && !segmentsOf(left).some(isGone)) throw error
        await catchUp().catch(() => Promise.reject(error))
        left = followMoves(catalog, sliceContent(left, doneBytes), isGone)
        if (segmentsOf(left).some(isGone) || log.ledger.isRotten(log.vault)) throw error
      }
    }
  }

  /**
   * Reads extents from the holders that `locate` names.
   *
   * 1. The extents are gathered into spans of blocks that lie close together.
   * 2. Each span is fetched ahead of its turn, and checked against the writer's hashes. Where a holder fails, lags or
   *    lies, the collector draws more pieces and decodes.
   * 3. The blocks are decrypted, and the ranges that were asked for are cut from them.
   */
  async *readFrom(
    locate: (id: SegmentId) => Located,
    extents: Iterable<Extent>,
    signal?: AbortSignal,
  ): AsyncGenerator<Uint8Array[]> {
    const left = new AbortController()
    const download = new Download(this.#parts, locate, signal ? AbortSignal.any([signal, left.signal]) : left.signal)
    try {
      yield* pipe(
        download.spans(extents),
        (spans) => prefetch(spans, spansAhead, (span) => download.fetch(span)),
        decrypted,
      )
    } finally {
      left.abort()
    }
  }

  /** The plaintext of a segment that is on its holders but not in the log. */
  readUnlogged(segment: Segment, holders: readonly Holder[], signal: AbortSignal): Promise<Buffer> {
    const whole = { segment: segment.id, offset: 0, length: segment.size }
    return concatenated(this.readFrom(() => ({ ...segment, holders }), [whole], signal))
  }

  locate(segment: SegmentId): Placement {
    const placement = this.#parts.log.placement(segment)
    if (placement) return placement
    const { ledger, vault } = this.#parts.log
    // The log keeps a segment that is gone under its ID, so one that it has never heard of may be a rotten row.
    if (!ledger.segment(vault, segment)) ledger.scrub()
    throw ledger.isRotten(vault) ? ledger.foundRot(vault) : new NotFoundError(`segment ${segment} was pruned`)
  }
}

/** One read's spans, and the segments that it has open. */
class Download {
  readonly #parts: DownloaderParts
  readonly #locate: (id: SegmentId) => Located
  readonly #signal: AbortSignal
  readonly #open = new Map<
    SegmentId,
    { segment: Located; shape: Shape; collector: Collector; key?: Promise<KeyObject> }
  >()

  constructor(parts: DownloaderParts, locate: (id: SegmentId) => Located, signal: AbortSignal) {
    this.#parts = parts
    this.#locate = locate
    this.#signal = signal
  }

  #reader(id: SegmentId) {
    let reader = this.#open.get(id)
    if (!reader) {
      const { session, log, naming, warn } = this.#parts
      const segment = this.#locate(id)
      const collector = new Collector({
        line: session,
        pace: session.readPace,
        address: addressOf(log.state),
        segment,
        holders: segment.holders,
        onFlaw: (peer, flaw) => this.#parts.lookout.notePiece(id, peer, flaw),
        onWrong: (peer) =>
          warn(`holds a damaged piece of segment ${id}. Mend it with: strew repair ${naming.argument}`, peer),
      })
      reader = { segment, shape: shapeOf(segment), collector }
      if (this.#open.size >= maxOpenSegments) this.#open.delete(present(this.#open.keys().next().value))
      this.#open.set(id, reader)
    }
    return reader
  }

  *spans(extents: Iterable<Extent>): Generator<Span> {
    let span: Span | undefined
    for (const { segment, offset, length } of extents) {
      const { shape, segment: described } = this.#reader(segment)
      if (offset + length > described.size)
        throw new DamagedError(
          `the file's writer named bytes that segment ${segment} lacks.\n${rescueAdvice(this.#parts.log.vault)}`,
        )
      const { k, textBytes } = shape
      // A short range is cut at each stripe's end, so that it costs only the blocks that it touches.
      const windowBlocks = k * stripesPerWindow(k)
      const stepBytes = (length < k * textBytes ? k : windowBlocks) * textBytes
      for (let at = offset; at < offset + length; ) {
        const stop = Math.min(offset + length, (Math.floor(at / stepBytes) + 1) * stepBytes)
        const [first, end] = [Math.floor(at / textBytes), Math.ceil(stop / textBytes)]
        const sameWindow =
          span?.segment === segment && Math.floor(span.first / windowBlocks) === Math.floor(first / windowBlocks)
        const near = span && first >= span.first - maxGapBlocks && first <= span.end + maxGapBlocks
        const staysShort = span && at > offset && span.ranges.length === 1 && length < k * textBytes
        if (!span || !sameWindow || !near || staysShort || span.ranges.length >= maxRangesPerSpan) {
          if (span) yield span
          span = { segment, first, end, ranges: [] }
        }
        span.first = Math.min(span.first, first)
        span.end = Math.max(span.end, end)
        span.ranges.push({ offset: at, length: stop - at })
        at = stop
      }
    }
    if (span) yield span
  }

  async fetch(span: Span) {
    const reader = this.#reader(span.segment)
    reader.key ??= this.#parts.keyring.key(reader.segment.epoch).then((key) => segmentKey(key, span.segment))
    const [key, blocks] = await Promise.all([reader.key, this.#collect(span)])
    return { span, key, blocks, textBytes: reader.shape.textBytes }
  }

  async #collect({ segment, first, end }: Span): Promise<Uint8Array[]> {
    const reader = this.#reader(segment)
    try {
      return await reader.collector.blocks(first, end, this.#signal)
    } catch (error) {
      if (this.#signal.aborted || kindOf(error) === 'denied') throw error
      // Repair may have moved the pieces since the log was last read.
      await this.#parts.log.sync().catch(() => {})
      if (JSON.stringify(this.#locate(segment).holders) === JSON.stringify(reader.segment.holders)) throw error
      this.#open.delete(segment)
      return this.#reader(segment).collector.blocks(first, end, this.#signal)
    }
  }
}

async function* decrypted(
  fetched: AsyncIterable<Awaited<ReturnType<Download['fetch']>>>,
): AsyncGenerator<Uint8Array[]> {
  for await (const { span, key, blocks, textBytes } of fetched) {
    const texts = blocks.map((block, i) => decryptBlock(key, span.first + i, block))
    free(blocks)
    const slices: Uint8Array[] = []
    for (const { offset, length } of span.ranges) {
      for (let at = offset; at < offset + length; ) {
        const slice = present(texts[Math.floor(at / textBytes) - span.first]).subarray(
          at % textBytes,
          (at % textBytes) + offset + length - at,
        )
        slices.push(slice)
        at += slice.length
      }
    }
    yield slices
  }
}
