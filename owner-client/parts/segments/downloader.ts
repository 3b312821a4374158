import type { KeyObject } from 'node:crypto'
import { pipe } from 'it-pipe'
import { free } from '../../../crypto/bytes.ts'
import { decryptBlock } from '../../../crypto/cipher.ts'
import { DamagedError, kindOf, present } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { type Shape, segmentKey, shapeOf } from '../../../crypto/segment.ts'
import { prefetch } from '../../../platform/turns.ts'
import type { Holder, Segment } from '../../../protocol/log/entry.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { Collector } from '../../../protocol/pieces/collector.ts'
import { stripesPerWindow } from '../../../protocol/pieces/protocol.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { Extent } from '../content.ts'
import { rescueAdvice } from '../rescue-advice.ts'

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

/** Reads extents: fetches blocks ahead of their turn, checks them against the writer's hashes and decrypts them. */
class Download {
  readonly #vault: OpenVault
  readonly #locate: (id: SegmentId) => Located
  readonly #signal: AbortSignal
  readonly #open = new Map<
    SegmentId,
    { segment: Located; shape: Shape; collector: Collector; key?: Promise<KeyObject> }
  >()

  constructor(vault: OpenVault, locate: (id: SegmentId) => Located, signal: AbortSignal) {
    this.#vault = vault
    this.#locate = locate
    this.#signal = signal
  }

  #reader(id: SegmentId) {
    let reader = this.#open.get(id)
    if (!reader) {
      const vault = this.#vault
      const segment = this.#locate(id)
      const collector = new Collector({
        line: vault.session,
        pace: vault.session.readPace,
        address: addressOf(vault.state),
        segment,
        holders: segment.holders,
        onWrong: (peer) =>
          vault.warn(`holds a damaged piece of segment ${id}. Mend it with: strew repair ${vault.argument}`, peer),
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
          `the file's writer named bytes that segment ${segment} lacks.\n${rescueAdvice(this.#vault.id)}`,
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
    reader.key ??= this.#vault.keyring.key(reader.segment.epoch).then((key) => segmentKey(key, span.segment))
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
      await this.#vault.log.sync().catch(() => {})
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
    const chunks: Uint8Array[] = []
    for (const { offset, length } of span.ranges) {
      for (let at = offset; at < offset + length; ) {
        const chunk = present(texts[Math.floor(at / textBytes) - span.first]).subarray(
          at % textBytes,
          (at % textBytes) + offset + length - at,
        )
        chunks.push(chunk)
        at += chunk.length
      }
    }
    yield chunks
  }
}

async function* read(
  vault: OpenVault,
  extents: Iterable<Extent>,
  locate: (id: SegmentId) => Located,
  outer?: AbortSignal,
) {
  const left = new AbortController()
  const download = new Download(vault, locate, outer ? AbortSignal.any([outer, left.signal]) : left.signal)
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

/** The bytes of the extents, in order, a few MiB of chunks at a time. No chunk spans two extents. */
export function readExtents(
  vault: OpenVault,
  extents: Iterable<Extent>,
  signal?: AbortSignal,
): AsyncGenerator<Uint8Array[]> {
  return read(vault, extents, (id) => vault.placement(id), signal)
}

/** For a reader that is done with each batch when it asks for the next. */
export async function* freeing(batches: AsyncIterable<Uint8Array[]>): AsyncGenerator<Uint8Array[]> {
  for await (const chunks of batches) {
    yield chunks
    free(chunks)
  }
}

/** Hands out one stream of chunks, a file at a time. */
export class Feed implements AsyncDisposable {
  readonly #batches: AsyncGenerator<Uint8Array[]>
  #chunks: Uint8Array[] = []
  #next = 0

  constructor(batches: AsyncGenerator<Uint8Array[]>) {
    this.#batches = batches
  }

  async *take(bytes: number): AsyncGenerator<Uint8Array[]> {
    for (let left = bytes; left > 0; ) {
      if (this.#next === this.#chunks.length) {
        this.#chunks = (await this.#batches.next()).value
        this.#next = 0
      }
      const first = this.#next
      while (left > 0 && this.#next < this.#chunks.length) left -= this.#chunks[this.#next++]?.length ?? 0
      yield this.#chunks.slice(first, this.#next)
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#batches.return(undefined)
  }
}

export async function concatenated(batches: AsyncIterable<Uint8Array[]>): Promise<Buffer> {
  return Buffer.concat((await Array.fromAsync(batches)).flat())
}

/** The plaintext of a segment that is on its holders but not in the log. */
export function readUnlogged(vault: OpenVault, segment: Segment, holders: readonly Holder[], signal: AbortSignal) {
  const whole = { segment: segment.id, offset: 0, length: segment.size }
  return concatenated(read(vault, [whole], () => ({ ...segment, holders }), signal))
}
