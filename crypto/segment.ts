import { createSecretKey, type KeyObject } from 'node:crypto'
import { concat } from 'uint8arrays/concat'
import { equalBytes, free } from './bytes.ts'
import { encryptBlock, tagBytes } from './cipher.ts'
import { deriveKey, hash, hashBytes } from './hash.ts'
import type { SegmentId } from './ids.ts'
import { MerkleTree } from './merkle.ts'

export const maxBlockBytes = 64 * 1024

/** A segment is `stripes` × `k` blocks of one length. Block b is column b mod k of stripe ⌊b / k⌋. */
export interface Shape {
  k: number
  stripes: number
  blockBytes: number
  /** The plaintext in each block. Zeros pad the end of the segment. */
  textBytes: number
  pieceBytes: number
}

/** The fewest stripes that hold `size` bytes, filled evenly, so that padding is under one byte a block. */
export function shapeOf({ size, k }: { size: number; k: number }): Shape {
  const stripes = Math.ceil(size / (k * (maxBlockBytes - tagBytes)))
  const textBytes = Math.ceil(size / (k * stripes))
  return { k, stripes, textBytes, blockBytes: textBytes + tagBytes, pieceBytes: stripes * (textBytes + tagBytes) }
}

export function segmentKey(epochKey: Uint8Array, segment: SegmentId): KeyObject {
  return createSecretKey(deriveKey(epochKey, 'segment key', segment))
}

const blockHash = (block: Uint8Array) => hash('block', block)

/** The writer's hash of every block of a segment, in order. The log holds their Merkle root. */
export class BlockHashes {
  readonly bytes: Uint8Array

  constructor(bytes: Uint8Array) {
    this.bytes = bytes
  }

  static of(blocks: readonly Uint8Array[]): BlockHashes {
    return new BlockHashes(concat(blocks.map(blockHash)))
  }

  /** The hashes in `bytes`, if they are those of the segment. */
  static verified(bytes: Uint8Array, segment: { size: number; k: number; root: Uint8Array }): BlockHashes | undefined {
    if (bytes.length !== shapeOf(segment).stripes * segment.k * hashBytes) return undefined
    const hashes = new BlockHashes(Uint8Array.from(bytes))
    return equalBytes(hashes.root(), segment.root) ? hashes : undefined
  }

  #at(index: number): Uint8Array {
    return this.bytes.subarray(index * hashBytes, (index + 1) * hashBytes)
  }

  root(): Uint8Array {
    return new MerkleTree(Array.from({ length: this.bytes.length / hashBytes }, (_, index) => this.#at(index))).root
  }

  match(index: number, block: Uint8Array): boolean {
    return equalBytes(this.#at(index), blockHash(block))
  }
}

/** A segment's ciphertext blocks, in order. They are views of `room`, which must have space for all k pieces. */
export function encryptSegment(
  key: KeyObject,
  { k, pieceBytes, textBytes }: Shape,
  plaintext: Uint8Array,
  room: Uint8Array = Buffer.allocUnsafeSlow(k * pieceBytes),
): Uint8Array[] {
  if (room.length < k * pieceBytes) throw new Error('bug: the segment does not fit its room')
  const blocks = splitBlocks(room.subarray(0, k * pieceBytes), textBytes + tagBytes)
  for (const [index, block] of blocks.entries()) {
    const text = plaintext.subarray(index * textBytes, (index + 1) * textBytes)
    const [body, tag] = encryptBlock(key, index, text.length === textBytes ? text : concat([text], textBytes))
    block.set(body)
    block.set(tag, textBytes)
    free([body])
  }
  return blocks
}

/** Views of `bytes`, each `blockBytes` long. */
export function splitBlocks(bytes: Uint8Array, blockBytes: number): Uint8Array[] {
  return Array.from({ length: Math.ceil(bytes.length / blockBytes) }, (_, i) =>
    bytes.subarray(i * blockBytes, (i + 1) * blockBytes),
  )
}
