import { createSecretKey, type KeyObject } from 'node:crypto'
import { free, toHex } from '../../crypto/bytes.ts'
import { decryptSlot, encryptSlot, slotOverheadBytes } from '../../crypto/cipher.ts'
import { DamagedError, NotFoundError, systemCodeOf } from '../../crypto/errors.ts'
import { deriveKey, hashBytes } from '../../crypto/hash.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { type Shape, shapeOf } from '../../crypto/segment.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { DiskFile } from '../../platform/disk.ts'
import type { Segment } from '../../protocol/log/entry.ts'
import { maxStripesPerCall } from '../../protocol/pieces/protocol.ts'
import { runsOf } from '../../protocol/pieces/windows.ts'

export const incomingFolder = 'incoming'
export const piecesFolder = 'pieces'

export interface PieceName {
  vault: VaultId
  segment: Segment
  point: number
}

type Place = Pick<PeerSurroundings, 'disk' | 'diskKey' | 'random'>

export const pathOf = ({ vault, segment, point }: PieceName) => `${piecesFolder}/${vault}/${segment.id}.${point}`

/** A piece's file is a row of encrypted slots: one for each stripe's block, and then one for the writer's hashes. */
class Layout {
  readonly shape: Shape
  readonly key: KeyObject
  readonly slotBytes: number
  readonly hashSlotBytes: number

  constructor(diskKey: Uint8Array, { vault, segment, point }: PieceName) {
    this.shape = shapeOf(segment)
    this.key = createSecretKey(deriveKey(diskKey, 'piece at rest', vault, segment.id, segment.root, point))
    this.slotBytes = this.shape.blockBytes + slotOverheadBytes
    this.hashSlotBytes = this.shape.stripes * this.shape.k * hashBytes + slotOverheadBytes
  }
}

export function fileBytesOf(segment: Segment): number {
  const { stripes, k, pieceBytes } = shapeOf(segment)
  return pieceBytes + stripes * k * hashBytes + (stripes + 1) * slotOverheadBytes
}

export class PieceReader implements AsyncDisposable {
  readonly #layout: Layout
  readonly #file: DiskFile

  private constructor(layout: Layout, file: DiskFile) {
    this.#layout = layout
    this.#file = file
  }

  static async open({ disk, diskKey }: Place, name: PieceName): Promise<PieceReader> {
    const file = await disk.open(pathOf(name)).catch((error: unknown) => {
      throw systemCodeOf(error) === 'ENOENT' ? new NotFoundError("its piece's file is gone") : error
    })
    return new PieceReader(new Layout(diskKey, name), file)
  }

  get shape(): Shape {
    return this.#layout.shape
  }

  /** Undefined stands for a block that is damaged on the disk. */
  async blocks(firstStripe: number, stripes: number): Promise<(Uint8Array | undefined)[]> {
    const { slotBytes } = this.#layout
    const bytes = await this.#read(firstStripe * slotBytes, stripes * slotBytes)
    const blocks = Array.from({ length: stripes }, (_, i) =>
      this.#open(firstStripe + i, bytes.subarray(i * slotBytes, (i + 1) * slotBytes)),
    )
    free([bytes])
    return blocks
  }

  async hashes(): Promise<Uint8Array | undefined> {
    const { shape, slotBytes, hashSlotBytes } = this.#layout
    return this.#open(shape.stripes, await this.#read(shape.stripes * slotBytes, hashSlotBytes))
  }

  /** Rereads the whole file, and says whether it is as it was written. `onRead` may hold the reading back. */
  async isSound(onRead?: (bytes: number) => Promise<void>): Promise<boolean> {
    for (const { firstStripe, count } of runsOf(this.shape.stripes, maxStripesPerCall)) {
      if ((await this.blocks(firstStripe, count)).includes(undefined)) return false
      await onRead?.(count * this.#layout.slotBytes)
    }
    return (await this.hashes()) !== undefined
  }

  #read(position: number, length: number): Promise<Uint8Array> {
    return this.#file.read(position, length).catch((error: unknown) => {
      if (systemCodeOf(error) === 'EIO') return new Uint8Array(0)
      throw error
    })
  }

  #open(index: number, slot: Uint8Array): Uint8Array | undefined {
    try {
      return decryptSlot(this.#layout.key, index, slot)
    } catch (error) {
      if (error instanceof DamagedError) return undefined
      throw error
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#file.close()
  }
}

/** Writes a piece under a temporary name. Blocks may come in any order. */
export class PieceWriter {
  readonly name: PieceName
  readonly #place: Place
  readonly #layout: Layout
  readonly #path: string
  readonly #file: DiskFile
  readonly #written = new Set<number>()
  readonly #writing = new Set<Promise<void>>()

  private constructor(place: Place, name: PieceName, path: string, file: DiskFile) {
    this.name = name
    this.#place = place
    this.#layout = new Layout(place.diskKey, name)
    this.#path = path
    this.#file = file
  }

  static async create(place: Place, name: PieceName): Promise<PieceWriter> {
    const path = `${incomingFolder}/${toHex(place.random(12))}`
    return new PieceWriter(place, name, path, await place.disk.create(path))
  }

  get isComplete(): boolean {
    return this.#written.size === this.#layout.shape.stripes
  }

  async write(firstStripe: number, blocks: readonly Uint8Array[]): Promise<void> {
    const { key, slotBytes } = this.#layout
    const slots = blocks.flatMap((block, i) => encryptSlot(key, firstStripe + i, block, this.#place.random))
    const writing = this.#file.write(firstStripe * slotBytes, slots)
    this.#writing.add(writing)
    await writing.finally(() => this.#writing.delete(writing))
    free(slots)
    for (const i of blocks.keys()) this.#written.add(firstStripe + i)
  }

  /** Adds the hashes, and returns once the whole file is on the disk. */
  async finish(hashes: Uint8Array): Promise<void> {
    const { key, shape, slotBytes } = this.#layout
    // A message that came twice may still be writing. After the sync, a power cut could tear its slot.
    await Promise.all(this.#writing)
    await this.#file.write(shape.stripes * slotBytes, encryptSlot(key, shape.stripes, hashes, this.#place.random))
    await this.#file.sync()
  }

  publish(): Promise<void> {
    return this.#place.disk.publish(this.#path, pathOf(this.name))
  }

  /** Closes the file, and removes it unless it was published. */
  async close(): Promise<void> {
    await this.#file.close()
    await this.#place.disk.remove(this.#path)
  }
}
