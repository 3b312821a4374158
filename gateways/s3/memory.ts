import { maxBatchedBytes } from '../../owner-client/index.ts'
import { type Clock, within } from '../../platform/clock.ts'
import { Budget } from '../../platform/turns.ts'
import { S3Error } from './errors.ts'

const MiB = 2 ** 20
const budgetBytes = 512 * MiB
/** Less than the minute after which clients give up. */
const maxWaitMs = 45_000

/** The most that the library holds for one transfer, however long: four segments going up, eight windows coming down. */
export const uploadBytes = 64 * MiB
export const downloadBytes = 32 * MiB

/** Makes large transfers in one direction wait their turn. Small ones are bounded by the number of connections. */
export class TransferMemory {
  readonly #clock: Clock
  readonly #mostBytes: number
  readonly #budget = new Budget(budgetBytes)

  constructor(clock: Clock, mostBytes: number) {
    this.#clock = clock
    this.#mostBytes = mostBytes
  }

  async reserve(length: number | undefined, signal: AbortSignal): Promise<Disposable> {
    if (length !== undefined && length <= maxBatchedBytes) return { [Symbol.dispose]() {} }
    // The bytes are held once as they are and once encrypted.
    const weight = Math.min(2 * (length ?? this.#mostBytes), this.#mostBytes)
    try {
      const release = await within(this.#clock, maxWaitMs, signal, (waiting) => this.#budget.acquire(weight, waiting))
      return { [Symbol.dispose]: release }
    } catch {
      throw new S3Error('SlowDown', 'Too many large transfers are running. Try again, with fewer at once.')
    }
  }
}
