import { viewOf } from '../../crypto/audit/sampling.ts'
import { hash } from '../../crypto/hash.ts'
import { type Random, seededRandom } from '../../crypto/random.ts'

const refillBytes = 16_384

/** Draws for a model. Each case has dice of its own, so its result does not depend on which other cases run. */
export class Dice {
  /** For the product's code. */
  readonly random: Random
  #pool = viewOf(new Uint8Array(0))
  #used = 0

  constructor(seed: string, ...name: (string | number)[]) {
    this.random = seededRandom(hash('simulation', seed, ...name.map(String)))
  }

  /** In [0, 1), with 53 bits. */
  uniform(): number {
    if (this.#used === this.#pool.byteLength) [this.#pool, this.#used] = [viewOf(this.random(refillBytes)), 0]
    const at = this.#used
    this.#used += 8
    return ((this.#pool.getUint32(at) >>> 11) * 2 ** 32 + this.#pool.getUint32(at + 4)) / 2 ** 53
  }

  below(bound: number): number {
    return Math.floor(this.uniform() * bound)
  }

  chance(probability: number): boolean {
    return this.uniform() < probability
  }

  /** The wait for an event that happens at `rate`: infinite at rate 0. */
  wait(rate: number): number {
    return rate > 0 ? -Math.log1p(-this.uniform()) / rate : Number.POSITIVE_INFINITY
  }
}
