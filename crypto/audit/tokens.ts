import { createHmac } from 'node:crypto'
import { rowOf } from '../erasure/code.ts'
import { combine, combineWords, stepBytes } from '../erasure/kernel.ts'
import { InvalidError, present } from '../errors.ts'
import { hash } from '../hash.ts'
import { seededRandom } from '../random.ts'
import { validate } from '../record.ts'
import { checkBlock, type PieceShape, pieceShapeSchema, samplePositions, viewOf } from './sampling.ts'

// Wang, Wang, Ren and Lou, "Ensuring Data Storage Security in Cloud Computing" (2009).
//
//   verifier, once:  maker = new TokenMaker(batchKey, shape, k); maker.add(stripe, blocks)…; tokens = maker.finish()
//   verifier:        marks token i spent on disk, then sends challengeOf(batchKey, i)
//   peer:            answer = new TokenAnswer(challenge, shape); answer.add(stripe, block) for answer.stripes
//   verifier:        answer.finish() must equal predictAnswer(tokens[i], point)
//
// A batch key is 32 fresh random bytes, for one batch of one segment. It and the tokens stay secret.

export const wordBytes = 16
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
  return createHmac('sha256', batchKey).update(hash('audit challenge', index)).digest()
}

/** A block's last word is padded with zeros. */
function copyWord(block: DataView, from: number, words: DataView, to: number): void {
  if (from + wordBytes <= block.byteLength) {
    words.setInt32(to, block.getInt32(from, true), true)
    words.setInt32(to + 4, block.getInt32(from + 4, true), true)
    words.setInt32(to + 8, block.getInt32(from + 8, true), true)
    words.setInt32(to + 12, block.getInt32(from + 12, true), true)
  } else {
    for (let at = from; at < block.byteLength; at++) words.setUint8(to + at - from, block.getUint8(at))
  }
}

/** The words that some challenges sample from some pieces. The pieces' words lie side by side, to combine as one. */
class Samples {
  readonly #shape: PieceShape
  readonly #pieces: number
  readonly #perChallenge: number
  readonly #rowBytes: number
  readonly #coefficients: Uint8Array[] = []
  readonly #words: Uint8Array
  /** Where in its block each sample lies. */
  readonly #offsets: Int32Array
  /** The samples of each stripe that is yet to be added, as linked lists that end in −1. */
  readonly #first: Int32Array
  readonly #next: Int32Array

  constructor(challenges: readonly Uint8Array[], shape: PieceShape, pieces: number, samples: number) {
    this.#shape = validate(pieceShapeSchema, shape, "the piece's shape")
    const wordsPerBlock = Math.ceil(shape.blockBytes / wordBytes)
    const total = shape.stripes * wordsPerBlock
    this.#pieces = pieces
    this.#perChallenge = Math.min(samples, total)
    this.#rowBytes = Math.ceil((pieces * wordBytes) / stepBytes) * stepBytes
    this.#offsets = new Int32Array(challenges.length * this.#perChallenge)
    this.#words = new Uint8Array(this.#offsets.length * this.#rowBytes)
    this.#first = new Int32Array(shape.stripes).fill(-1)
    this.#next = new Int32Array(this.#offsets.length)
    let sample = 0
    for (const challenge of challenges) {
      const random = seededRandom(hash('audit samples', challenge))
      this.#coefficients.push(random(combinations * this.#perChallenge))
      for (const position of samplePositions(random, total, samples)) {
        const stripe = (position / wordsPerBlock) | 0
        this.#offsets[sample] = (position - stripe * wordsPerBlock) * wordBytes
        this.#next[sample] = this.#first[stripe] as number
        this.#first[stripe] = sample++
      }
    }
  }

  pendingStripes(): number[] {
    return [...this.#first.keys()].filter((stripe) => this.#first[stripe] !== -1)
  }

  add(stripe: number, blocks: readonly Uint8Array[]): void {
    if (blocks.length !== this.#pieces) throw new InvalidError(`a stripe needs ${this.#pieces} blocks here`)
    const words = viewOf(this.#words)
    for (const [piece, block] of blocks.entries()) {
      checkBlock(this.#shape, stripe, block)
      const view = viewOf(block)
      for (let sample = this.#first[stripe] as number; sample !== -1; sample = this.#next[sample] as number) {
        copyWord(view, this.#offsets[sample] as number, words, sample * this.#rowBytes + piece * wordBytes)
      }
    }
    this.#first[stripe] = -1
  }

  /** For each challenge, the answers of the pieces end to end. */
  finish(): Uint8Array[] {
    if (this.pendingStripes().length > 0) throw new Error('bug: a sampled stripe was never added')
    const length = this.#perChallenge * this.#rowBytes
    return this.#coefficients.map((coefficients, i) => {
      const sums = combineWords(coefficients, this.#words.subarray(i * length, (i + 1) * length), this.#rowBytes)
      return new Uint8Array(this.#pieces * answerBytes).map((_, at) => {
        const [piece, combination] = [Math.floor(at / answerBytes), Math.floor((at % answerBytes) / wordBytes)]
        return sums[combination * this.#rowBytes + piece * wordBytes + (at % wordBytes)] as number
      })
    })
  }
}

/** Makes a batch of tokens from a segment's source blocks, stripe by stripe and in any order. It keeps no block. */
export class TokenMaker {
  readonly #samples: Samples

  constructor(
    batchKey: Uint8Array,
    shape: PieceShape,
    k: number,
    { count = tokensPerBatch, samples = samplesPerToken } = {},
  ) {
    const challenges = Array.from({ length: count }, (_, index) => challengeOf(batchKey, index))
    this.#samples = new Samples(challenges, shape, k, samples)
  }

  add(stripe: number, sourceBlocks: readonly Uint8Array[]): void {
    this.#samples.add(stripe, sourceBlocks)
  }

  /** Token i is the answers of the k source pieces to challenge i: k × `answerBytes`. */
  finish(): Uint8Array[] {
    return this.#samples.finish()
  }
}

/** A peer's answer to a challenge. */
export class TokenAnswer {
  /** The stripes whose blocks must be added, in ascending order. */
  readonly stripes: readonly number[]
  readonly #samples: Samples

  constructor(challenge: Uint8Array, shape: PieceShape, samples = samplesPerToken) {
    this.#samples = new Samples([challenge], shape, 1, samples)
    this.stripes = this.#samples.pendingStripes()
  }

  add(stripe: number, block: Uint8Array): void {
    this.#samples.add(stripe, [block])
  }

  finish(): Uint8Array {
    return present(this.#samples.finish()[0])
  }
}

/** What the holder of the piece at `point` must answer. Fingerprints are linear, so they follow the code. */
export function predictAnswer(token: Uint8Array, point: number): Uint8Array {
  const row = rowOf(point, token.length / answerBytes)
  const sources = Array.from(row, (_, i) => token.subarray(i * answerBytes, (i + 1) * answerBytes))
  return present(combine([row], sources)[0])
}
