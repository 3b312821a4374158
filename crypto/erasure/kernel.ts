import { InvalidError } from '../errors.ts'
import { instantiate } from '../webassembly.ts'
import { multiply } from './field.ts'
import binary from './kernel.generated.ts'

interface Kernel {
  multiplyMatrix(
    rows: number,
    height: number,
    width: number,
    input: number,
    output: number,
    stride: number,
    length: number,
  ): void
}

// The kernel's memory: the product tables, the coefficients, and the inputs followed by the outputs.
const rowsAt = 256 * 32
const maxCoefficients = 65_536
const dataAt = rowsAt + maxCoefficients
const dataBytes = 512 * 1024
/** What `combine` works on at a time, so that it stays in the processor's cache. */
const windowBytes = 128 * 1024
export const stepBytes = 32
const lineBytes = 64
const maxRows = 256

let started: { exports: Kernel; memory: Uint8Array } | undefined

function kernel() {
  if (!started) {
    started = instantiate<Kernel>(binary, dataAt + dataBytes)
    for (let at = 0; at < rowsAt; at++) started.memory[at] = multiply(at >> 5, at & 16 ? (at & 15) << 4 : at & 15)
  }
  return started
}

/**
 * For each row, the sum of row[i] × blocks[i] over GF(2^8). The results are fresh, unless the caller has blocks to
 * reuse and gives them as `into`.
 */
export function combine(rows: readonly Uint8Array[], blocks: readonly Uint8Array[], into?: Uint8Array[]): Uint8Array[] {
  const width = blocks.length
  const length = blocks[0]?.length ?? 0
  if (width < 1 || width > maxRows || rows.length > maxRows || rows.some((row) => row.length !== width)) {
    throw new InvalidError(`cannot combine ${width} blocks: it takes 1 to ${maxRows}, and a coefficient for each`)
  }
  const outputs = into ?? rows.map(() => Buffer.allocUnsafeSlow(length))
  if (outputs.length !== rows.length || [...blocks, ...outputs].some((block) => block.length !== length)) {
    throw new InvalidError('cannot combine blocks of unequal length, or into another number of blocks than of rows')
  }

  const { exports, memory } = kernel()
  for (const [i, row] of rows.entries()) memory.set(row, rowsAt + i * width)
  // An odd number of cache lines, so that the blocks do not compete for the same cache sets.
  const stride = ((Math.floor(windowBytes / lineBytes / (width + rows.length)) - 1) | 1) * lineBytes
  const outputAt = dataAt + width * stride
  for (let done = 0; done < length; done += stride) {
    const sliceBytes = Math.min(stride, length - done)
    for (const [i, block] of blocks.entries()) memory.set(block.subarray(done, done + sliceBytes), dataAt + i * stride)
    exports.multiplyMatrix(rowsAt, rows.length, width, dataAt, outputAt, stride, sliceBytes)
    for (const [i, output] of outputs.entries()) {
      output.set(memory.subarray(outputAt + i * stride, outputAt + i * stride + sliceBytes), done)
    }
  }
  return outputs
}

/**
 * Cuts `data` into words, the last one padded with zeros, and returns one combination of them after another.
 * `coefficients` holds the rows end to end, each with one byte for every word. A word is a multiple of 32 bytes.
 */
export function combineWords(coefficients: Uint8Array, data: Uint8Array, wordBytes: number): Uint8Array {
  const width = Math.ceil(data.length / wordBytes)
  const height = coefficients.length / width
  const fits = coefficients.length <= maxCoefficients && (width + height) * wordBytes <= dataBytes
  if (!fits || !Number.isInteger(height) || wordBytes % stepBytes !== 0) {
    throw new RangeError(`cannot combine ${data.length} bytes by ${coefficients.length} coefficients`)
  }
  const { exports, memory } = kernel()
  const outputAt = dataAt + width * wordBytes
  memory.set(coefficients, rowsAt)
  memory.set(data, dataAt)
  memory.fill(0, dataAt + data.length, outputAt)
  exports.multiplyMatrix(rowsAt, height, width, dataAt, outputAt, wordBytes, wordBytes)
  return memory.slice(outputAt, outputAt + height * wordBytes)
}
