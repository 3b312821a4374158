import { present } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { BlockHashes, encryptSegment, type Shape, segmentKey, shapeOf } from '../../../crypto/segment.ts'
import type { Segment } from '../../../protocol/log/entry.ts'

/** A segment's ciphertext, in the writer's memory. */
export class SealedSegment {
  readonly segment: Segment
  readonly shape: Shape
  readonly hashes: BlockHashes
  /** The memory under the blocks. */
  readonly room: Uint8Array
  readonly #blocks: Uint8Array[]

  /** `id` must be fresh: nothing is ever encrypted twice under one ID. `spare` is used if it is large enough. */
  constructor(
    id: SegmentId,
    epoch: { number: number; key: Uint8Array },
    k: number,
    plaintext: Uint8Array,
    spare?: Uint8Array,
  ) {
    this.shape = shapeOf({ size: plaintext.length, k })
    const bytes = k * this.shape.pieceBytes
    // Segments differ a little in size, and a later one should fit too.
    this.room = spare && spare.length >= bytes ? spare : Buffer.allocUnsafeSlow(Math.ceil(1.25 * bytes))
    this.#blocks = encryptSegment(segmentKey(epoch.key, id), this.shape, plaintext, this.room)
    this.hashes = BlockHashes.of(this.#blocks)
    this.segment = { id, epoch: epoch.number, k, size: plaintext.length, root: this.hashes.root() }
  }

  /** The k blocks of each stripe from `first` on. */
  stripes(first = 0, count = this.shape.stripes): Uint8Array[][] {
    const { k, stripes } = this.shape
    const length = Math.max(0, Math.min(count, stripes - first))
    return Array.from({ length }, (_, i) => this.#blocks.slice((first + i) * k, (first + i + 1) * k))
  }

  column(point: number, firstStripe: number, count: number): Uint8Array[] {
    return this.stripes(firstStripe, count).map((stripe) => present(stripe[point]))
  }
}
