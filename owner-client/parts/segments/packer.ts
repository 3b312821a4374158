import { createHmac, createSecretKey, type KeyObject } from 'node:crypto'
import { toHex } from '../../../crypto/bytes.ts'
import { Chunker, minChunkBytes } from '../../../crypto/chunking.ts'
import { InvalidError } from '../../../crypto/errors.ts'
import { deriveKey } from '../../../crypto/hash.ts'
import { type SegmentId, segmentIdSchema } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { maxFileBytes } from '../../../protocol/limits.ts'
import { type ChunkList, chunkHashBytes } from '../catalog/changes.ts'
import { type Content, type Extent, extend } from '../content.ts'

/** Large enough to make a segment's entry and syncs cheap, and small enough to keep several in memory. */
export const segmentBytes = 256 * 65_520
const firstBufferBytes = 64 * 1024

export type Source = Uint8Array | string | Iterable<Uint8Array> | AsyncIterable<Uint8Array>

export interface PackedSegment {
  id: SegmentId
  /** Valid until the promise from `emit` resolves. */
  plaintext: Uint8Array
  chunks: ChunkList | undefined
}

export interface PackerOptions {
  contentKey: Uint8Array
  random: Random
  /** Where the vault holds a chunk already. */
  find(hash: Uint8Array): Extent | undefined
  emit(segment: PackedSegment): Promise<void>
}

export const newSegmentId = (random: Random) => segmentIdSchema.parse(toHex(random(16)))

async function* buffersOf(source: Source): AsyncGenerator<Uint8Array> {
  if (typeof source === 'string') yield Buffer.from(source)
  else if (source instanceof Uint8Array) yield source
  else {
    for await (const buffer of source) {
      if (!(buffer instanceof Uint8Array)) throw new InvalidError('the data must come as Uint8Array chunks')
      yield buffer
    }
  }
}

/** Cuts streams into content-defined chunks and packs the new ones into segments. A chunk never spans two. */
export class Packer {
  readonly #options: PackerOptions
  readonly #hashKey: KeyObject
  /** The chunks in segments that the catalog does not have yet. */
  readonly #unlogged = new Map<string, Extent>()
  #buffer = Buffer.allocUnsafeSlow(firstBufferBytes)
  #id: SegmentId
  /** The buffer holds whole chunks up to `#packed`, and then the start of the next one up to `#filled`. */
  #packed = 0
  #filled = 0
  #lengths: number[] = []
  #hashes: Uint8Array[] = []

  constructor(options: PackerOptions) {
    this.#options = options
    this.#hashKey = createSecretKey(deriveKey(options.contentKey, 'chunk hash'))
    this.#id = newSegmentId(options.random)
  }

  /** One stream at a time. Its bytes are safe only once `flush` has emitted them. */
  async add(source: Source, onBytes?: (bytes: number) => void): Promise<Content> {
    const extents: Extent[] = []
    const isOneChunk = source instanceof Uint8Array && source.length <= minChunkBytes
    const chunker = isOneChunk ? undefined : new Chunker(this.#options.contentKey)
    let size = 0
    try {
      for await (const bytes of buffersOf(source)) {
        size += bytes.length
        if (size > maxFileBytes) throw new InvalidError(`a file has at most ${formatSize(maxFileBytes)}`)
        let start = 0
        for (const cut of chunker?.push(bytes) ?? []) {
          await this.#append(bytes.subarray(start, cut))
          extend(extents, this.#endChunk())
          start = cut
        }
        await this.#append(bytes.subarray(start))
        onBytes?.(bytes.length)
      }
      if (this.#filled > this.#packed) extend(extents, this.#endChunk())
    } finally {
      this.#filled = this.#packed
    }
    return extents
  }

  /** Packs bytes that are being moved, and so must not be looked up. Do not mix it with `add`. */
  async addMoved(bytes: Uint8Array): Promise<Extent> {
    await this.#append(bytes)
    const extent = { segment: this.#id, offset: this.#packed, length: bytes.length }
    this.#packed = this.#filled
    return extent
  }

  async flush(): Promise<void> {
    if (this.#packed === 0) return
    const id = this.#id
    const chunks = { segment: id, lengths: this.#lengths, hashes: Buffer.concat(this.#hashes) }
    await this.#options.emit({
      id,
      plaintext: this.#buffer.subarray(0, this.#packed),
      chunks: this.#lengths.length > 0 ? chunks : undefined,
    })
    this.#buffer.copyWithin(0, this.#packed, this.#filled)
    this.#filled -= this.#packed
    this.#packed = 0
    this.#id = newSegmentId(this.#options.random)
    this.#lengths = []
    this.#hashes = []
  }

  /** Drops the memory of chunks that the catalog now has. */
  forget({ hashes }: ChunkList): void {
    for (let at = 0; at < hashes.length; at += chunkHashBytes)
      this.#unlogged.delete(toHex(hashes.subarray(at, at + chunkHashBytes)))
  }

  async #append(bytes: Uint8Array): Promise<void> {
    if (this.#filled + bytes.length > segmentBytes) await this.flush()
    const needed = this.#filled + bytes.length
    if (needed > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(needed, Math.min(segmentBytes, 16 * this.#buffer.length)))
      larger.set(this.#buffer.subarray(0, this.#filled))
      this.#buffer = larger
    }
    this.#buffer.set(bytes, this.#filled)
    this.#filled = needed
  }

  #endChunk(): Extent {
    const chunk = this.#buffer.subarray(this.#packed, this.#filled)
    const hash = createHmac('sha256', this.#hashKey).update(chunk).digest().subarray(0, chunkHashBytes)
    const name = toHex(hash)
    const held = this.#unlogged.get(name) ?? this.#options.find(hash)
    if (held?.length === chunk.length) {
      this.#filled = this.#packed
      return held
    }
    const extent = { segment: this.#id, offset: this.#packed, length: chunk.length }
    this.#unlogged.set(name, extent)
    this.#lengths.push(chunk.length)
    this.#hashes.push(hash)
    this.#packed = this.#filled
    return extent
  }
}
