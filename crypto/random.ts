import { createCipheriv, randomBytes } from 'node:crypto'
import { asBuffer } from './bytes.ts'
import { hash } from './hash.ts'

/** A source of random bytes. It is a parameter everywhere, so that tests and simulations can repeat a run. */
export type Random = (length: number) => Uint8Array

export const systemRandom: Random = (length) => randomBytes(length)

/** The AES-256-CTR key stream under a hash of the seed. It is as secret as the seed is. */
export function seededRandom(seed: Uint8Array | string | number): Random {
  const stream = createCipheriv('aes-256-ctr', hash('seeded random', seed), Buffer.alloc(16))
  return (length) => stream.update(Buffer.alloc(length))
}

/** A uniform integer in [0, bound), for a bound of up to 2^48. */
export function randomBelow(random: Random, bound: number): number {
  if (!Number.isInteger(bound) || bound < 1 || bound > 2 ** 48) throw new RangeError(`cannot draw below ${bound}`)
  const unbiased = 2 ** 48 - (2 ** 48 % bound)
  for (;;) {
    const drawn = asBuffer(random(6)).readUIntBE(0, 6)
    if (drawn < unbiased) return drawn % bound
  }
}

/** `count` distinct items in random order, or all of them where there are fewer. */
export function sample<T>(random: Random, items: readonly T[], count: number): T[] {
  const pool = [...items]
  const taken = Math.min(count, pool.length)
  for (let i = 0; i < taken; i++) {
    const j = i + randomBelow(random, pool.length - i)
    ;[pool[i], pool[j]] = [pool[j] as T, pool[i] as T]
  }
  return pool.slice(0, taken)
}
