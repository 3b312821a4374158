import { rowOf } from '../erasure/code.ts'
import { combine, combineWords } from '../erasure/kernel.ts'
import { InvalidError, present } from '../errors.ts'
import { deriveKey, hash } from '../hash.ts'
import { seededRandom } from '../random.ts'
import { validate } from '../record.ts'
import { checkBlock, type PieceShape, pieceShapeSchema, samplePositions } from './sampling.ts'

// Wang, Wang, Ren and Lou, "Ensuring Data Storage Security in Cloud Computing" (2009).
//
//   verifier, once:  maker = new TokenMaker(batchKey, shape, k); maker.add(stripe, blocks)…; tokens = maker.finish()
//   verifier:        marks token i spent on disk, then sends challengeOf(batchKey, i)
//   peer:            answer = new TokenAnswer(challenge, shape); answer.add(stripe, block) for answer.stripes
//   verifier:        answer.finish() must equal predictAnswer(tokens[i], point)
//
// A batch key is 32 fresh random bytes, for one batch of one segment. It and the tokens stay secret.

export const wordBytes = 32
export const samplesPerToken = 600
export const tokensPerBatch = 16
const combinations = 2
export const answerBytes = combinations * wordBytes

/** Whether two batches, the writer's and the auditor's, stay under 0.5% of the segment. If not, check it whole. */
export function repaysTokens({ stripes, blockBytes }: PieceShape): boolean {
  return 2 * tokensPerBatch * answerBytes < 0.005 * stripes * blockBytes
}

/** The 32 bytes that a peer is sent. They tell nothing of the batch's other challenges. */
export function challengeOf(batchKey: Uint8Array, index: number): Uint8Array {
  return deriveKey(batchKey, 'audit challenge', index)
}

const viewOf = (bytes: Uint8Array) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length)

/** The words that one challenge samples, from each of several pieces. A block's last word is padded with zeros. */
class Samples {
  /** For each stripe with samples, where they lie among the sorted positions. */
  readonly ranges = new Map<number, { first: number; end: number }>()
  readonly #wordsPerBlock: number
  readonly #positions: Uint32Array
  readonly #coefficients: Uint8Array
  readonly #words: DataView[]

  constructor(challenge: Uint8Array, shape: PieceShape, pieces: number, samples: number) {
    const random = seededRandom(hash('audit samples', challenge))
    this.#wordsPerBlock = Math.ceil(shape.blockBytes / wordBytes)
    this.#positions = samplePositions(random, shape.stripes * this.#wordsPerBlock, samples)
    const count = this.#positions.length
    this.#coefficients = random(combinations * count)
    this.#words = Array.from({ length: pieces }, () => new DataView(new ArrayBuffer(count * wordBytes)))
    for (let first = 0, end = 0; first < count; first = end) {
      const stripe = Math.floor((this.#positions[first] as number) / this.#wordsPerBlock)
      while (end < count && (this.#positions[end] as number) < (stripe + 1) * this.#wordsPerBlock) end++
      this.ranges.set(stripe, { first, end })
    }
  }

  take(stripe: number, blocks: readonly DataView[]): void {
    const range = this.ranges.get(stripe)
    if (!range) return
    this.ranges.delete(stripe)
    for (let piece = 0; piece < blocks.length; piece++) {
      const block = blocks[piece] as DataView
      const words = this.#words[piece] as DataView
      for (let sample = range.first; sample < range.end; sample++) {
        const from = ((this.#positions[sample] as number) - stripe * this.#wordsPerBlock) * wordBytes
        const to = sample * wordBytes
        const length = Math.min(wordBytes, block.byteLength - from)
        let at = 0
        for (; at + 4 <= length; at += 4) words.setInt32(to + at, block.getInt32(from + at, true), true)
        for (; at < length; at++) words.setUint8(to + at, block.getUint8(from + at))
      }
    }
  }

  fingerprints(): Uint8Array {
    if (this.ranges.size > 0) throw new Error(`bug: ${this.ranges.size} sampled stripes were never added`)
    return Buffer.concat(
      this.#words.map(({ buffer }) => combineWords(this.#coefficients, new Uint8Array(buffer), wordBytes)),
    )
  }
}

/** Makes a batch of tokens from a segment's source blocks, stripe by stripe and in any order. It keeps no block. */
export class TokenMaker {
  readonly #shape: PieceShape
  readonly #k: number
  readonly #tokens: Samples[]

  constructor(
    batchKey: Uint8Array,
    shape: PieceShape,
    k: number,
    { count = tokensPerBatch, samples = samplesPerToken } = {},
  ) {
    this.#shape = validate(pieceShapeSchema, shape, "the piece's shape")
    this.#k = k
    this.#tokens = Array.from({ length: count }, (_, i) => new Samples(challengeOf(batchKey, i), shape, k, samples))
  }

  add(stripe: number, sourceBlocks: readonly Uint8Array[]): void {
    if (sourceBlocks.length !== this.#k) throw new InvalidError(`a stripe has ${this.#k} source blocks`)
    for (const block of sourceBlocks) checkBlock(this.#shape, stripe, block)
    const views = sourceBlocks.map(viewOf)
    for (const token of this.#tokens) token.take(stripe, views)
  }

  /** Token i is the answers of the k source pieces to challenge i: k × `answerBytes`. */
  finish(): Uint8Array[] {
    return this.#tokens.map((token) => token.fingerprints())
  }
}

/** A peer's answer to a challenge. */
export class TokenAnswer {
  /** The stripes whose blocks must be added, in ascending order. */
  readonly stripes: readonly number[]
  readonly #shape: PieceShape
  readonly #samples: Samples

  constructor(challenge: Uint8Array, shape: PieceShape, samples = samplesPerToken) {
    this.#shape = validate(pieceShapeSchema, shape, "the piece's shape")
    this.#samples = new Samples(challenge, shape, 1, samples)
    this.stripes = [...this.#samples.ranges.keys()]
  }

  add(stripe: number, block: Uint8Array): void {
    checkBlock(this.#shape, stripe, block)
    this.#samples.take(stripe, [viewOf(block)])
  }

  finish(): Uint8Array {
    return this.#samples.fingerprints()
  }
}

/** What the holder of the piece at `point` must answer. Fingerprints are linear, so they follow the code. */
export function predictAnswer(token: Uint8Array, point: number): Uint8Array {
  const row = rowOf(point, token.length / answerBytes)
  const sources = Array.from(row, (_, i) => token.subarray(i * answerBytes, (i + 1) * answerBytes))
  return present(combine([row], sources)[0])
}
