import binary from './gear.generated.ts'
import { hash } from './hash.ts'
import { seededRandom } from './random.ts'
import { instantiate } from './webassembly.ts'

// FastCDC (Xia et al., 2016) with a table drawn from a key. A cut falls where the top bits of the hash of the last
// 64 bytes are zero. Fewer bits are asked of a chunk that has grown long, which keeps the sizes close together.

export const minChunkBytes = 256 * 1024
export const maxChunkBytes = 1536 * 1024
const normalChunkBytes = 416 * 1024
const strictBits = 20
const looseBits = 17

// The scanner's memory: the table, the hash, and a window of input.
const tableBytes = 256 * 8
const stateBytes = tableBytes + 8
const windowBytes = 32 * 1024

interface Scanner {
  findCut(start: number, end: number, bits: number): number
}

let scanner: { exports: Scanner; memory: Uint8Array } | undefined

/** Cuts one stream into chunks of about 512 KiB. The cuts depend on the key and the bytes, not on how they arrive. */
export class Chunker {
  readonly #state = new Uint8Array(stateBytes)
  #chunkBytes = 0

  constructor(key: Uint8Array) {
    this.#state.set(seededRandom(hash('chunking table', key))(tableBytes))
    this.#startChunk()
  }

  /** The offsets in `bytes` at which a chunk ends. Whatever follows the last cut of a stream is its last chunk. */
  push(bytes: Uint8Array): number[] {
    const cuts: number[] = []
    for (let at = 0; at < bytes.length; ) {
      const { taken, cut } = this.#advance(bytes.subarray(at))
      at += taken
      this.#chunkBytes += taken
      if (cut || this.#chunkBytes === maxChunkBytes) {
        cuts.push(at)
        this.#startChunk()
      }
    }
    return cuts
  }

  #startChunk(): void {
    this.#chunkBytes = 0
    this.#state.fill(0, tableBytes)
  }

  #advance(bytes: Uint8Array): { taken: number; cut: boolean } {
    if (this.#chunkBytes < minChunkBytes) {
      return { taken: Math.min(bytes.length, minChunkBytes - this.#chunkBytes), cut: false }
    }
    const [limit, bits] =
      this.#chunkBytes < normalChunkBytes ? [normalChunkBytes, strictBits] : [maxChunkBytes, looseBits]
    const window = bytes.subarray(0, Math.min(windowBytes, limit - this.#chunkBytes))
    scanner ??= instantiate<Scanner>(binary, stateBytes + windowBytes)
    const { exports, memory } = scanner
    memory.set(this.#state)
    memory.set(window, stateBytes)
    const after = exports.findCut(stateBytes, stateBytes + window.length, bits)
    this.#state.set(memory.subarray(tableBytes, stateBytes), tableBytes)
    return after === 0 ? { taken: window.length, cut: false } : { taken: after - stateBytes, cut: true }
  }
}
