import { rowOf } from '../erasure/code.ts'
import { combine, combineWords } from '../erasure/kernel.ts'
import { present } from '../errors.ts'
import { hash } from '../hash.ts'
import { seededRandom } from '../random.ts'
import { validate } from '../record.ts'
import { checkBlock, type PieceShape, pieceShapeSchema } from './sampling.ts'

// Freivalds' check (1977): eight random combinations, over GF(2^8), of all the words of a piece. A piece that was
// wrong before the seed was known passes each with probability 2^-8, and so all of them with 2^-64.
//
//   writer:  check = new RelayCheck(seed, shape, k); check.add(stripe, sourceBlocks)…; sources = check.finish()
//   writer:  sends the seed, 32 fresh random bytes, only once every relayed piece is stored
//   holder:  check = new RelayCheck(seed, shape, 1); check.add(stripe, [block])…; [answer] = check.finish()
//   writer:  answer must equal predictRelayAnswer(sources, point)

const wordBytes = 256
const combinations = 8
const relayAnswerBytes = combinations * wordBytes

/** The fingerprints of one or more pieces of a segment, stripe by stripe and in any order. It keeps no block. */
export class RelayCheck {
  readonly #seed: Uint8Array
  readonly #shape: PieceShape
  readonly #sums: Int32Array[]
  readonly #added = new Set<number>()

  constructor(seed: Uint8Array, shape: PieceShape, pieces: number) {
    this.#seed = seed
    this.#shape = validate(pieceShapeSchema, shape, "the piece's shape")
    this.#sums = Array.from({ length: pieces }, () => new Int32Array(relayAnswerBytes / 4))
  }

  /** Takes one block of each piece. */
  add(stripe: number, blocks: readonly Uint8Array[]): void {
    if (blocks.length !== this.#sums.length || this.#added.has(stripe)) {
      throw new Error(`bug: stripe ${stripe} must be added once, with ${this.#sums.length} blocks`)
    }
    for (const block of blocks) checkBlock(this.#shape, stripe, block)
    this.#added.add(stripe)
    const words = Math.ceil(this.#shape.blockBytes / wordBytes)
    const coefficients = seededRandom(hash('relay check', this.#seed, stripe))(combinations * words)
    for (const [piece, sum] of this.#sums.entries()) {
      const term = new Int32Array(combineWords(coefficients, present(blocks[piece]), wordBytes).buffer)
      for (let i = 0; i < sum.length; i++) sum[i] = (sum[i] as number) ^ (term[i] as number)
    }
  }

  finish(): Uint8Array[] {
    if (this.#added.size < this.#shape.stripes) throw new Error('bug: a relay check must cover every stripe')
    return this.#sums.map(({ buffer }) => new Uint8Array(buffer))
  }
}

/** What the holder of the piece at `point` must answer, from the fingerprints of the k source pieces. */
export function predictRelayAnswer(sources: readonly Uint8Array[], point: number): Uint8Array {
  return present(combine([rowOf(point, sources.length)], sources)[0])
}
