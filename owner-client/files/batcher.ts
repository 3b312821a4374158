import { present } from '../../crypto/errors.ts'
import type { Content } from '../parts/content.ts'
import type { Committer } from './committer.ts'
import type { Plan } from './merger.ts'
import type { StartUpload } from './upload.ts'

/** Writes of up to this size wait for one another, and share a segment and an entry. */
export const maxBatchedBytes = 2 ** 20
const maxWritesPerBatch = 256
const maxBytesPerBatch = 15 * 2 ** 20
/** While one batch waits for the log, the next is already on its way to the peers. */
const batchesAtOnce = 2

interface Write {
  bytes: Uint8Array
  plan(content: Content): Plan
  resolve(version: number | undefined): void
  reject(error: unknown): void
}

export interface BatcherParts {
  committer: Committer
  startUpload: StartUpload
}

/** Group commit for small writes. One that comes alone starts at once. */
export class Batcher {
  readonly #parts: BatcherParts
  readonly #waiting: Write[] = []
  #running = 0

  constructor(parts: BatcherParts) {
    this.#parts = parts
  }

  write(bytes: Uint8Array, plan: Write['plan']): Promise<number | undefined> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ bytes, plan, resolve, reject })
      if (this.#running < batchesAtOnce) void this.#drain()
    })
  }

  async #drain(): Promise<void> {
    this.#running++
    // Writes that were started in the same tick join this batch.
    await Promise.resolve()
    while (this.#waiting.length > 0) {
      let bytes = 0
      const past = this.#waiting.findIndex((write, i) => {
        bytes += write.bytes.length
        return i >= maxWritesPerBatch || bytes > maxBytesPerBatch
      })
      const batch = this.#waiting.splice(0, past < 0 ? this.#waiting.length : Math.max(1, past))
      await this.#commit(batch).catch((error: unknown) => {
        for (const write of batch) write.reject(error)
      })
    }
    this.#running--
  }

  async #commit(batch: readonly Write[]): Promise<void> {
    using upload = this.#parts.startUpload()
    const plans: Plan[] = []
    for (const { bytes, plan } of batch) plans.push(plan(await upload.add(bytes)))
    await upload.finish()
    for (const [i, verdict] of (await this.#parts.committer.commitAll(upload.shipment, plans)).entries()) {
      if ('error' in verdict) present(batch[i]).reject(verdict.error)
      else present(batch[i]).resolve(verdict.version)
    }
  }
}
