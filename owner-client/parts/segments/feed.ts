import { free } from '../../../crypto/bytes.ts'

/** For a reader that is done with each batch when it asks for the next. */
export async function* freeing(batches: AsyncIterable<Uint8Array[]>): AsyncGenerator<Uint8Array[]> {
  for await (const slices of batches) {
    yield slices
    free(slices)
  }
}

/** Hands out one stream of slices, a file at a time. */
export class Feed implements AsyncDisposable {
  readonly #batches: AsyncGenerator<Uint8Array[]>
  #slices: Uint8Array[] = []
  #next = 0

  constructor(batches: AsyncGenerator<Uint8Array[]>) {
    this.#batches = batches
  }

  async *take(bytes: number): AsyncGenerator<Uint8Array[]> {
    for (let left = bytes; left > 0; ) {
      if (this.#next === this.#slices.length) {
        this.#slices = (await this.#batches.next()).value
        this.#next = 0
      }
      const first = this.#next
      while (left > 0 && this.#next < this.#slices.length) left -= this.#slices[this.#next++]?.length ?? 0
      yield this.#slices.slice(first, this.#next)
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#batches.return(undefined)
  }
}

export async function concatenated(batches: AsyncIterable<Uint8Array[]>): Promise<Buffer> {
  return Buffer.concat((await Array.fromAsync(batches)).flat())
}
