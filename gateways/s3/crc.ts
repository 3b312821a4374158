/**
 * A reflected CRC of 32 or 64 bits that starts and ends inverted, as all three of S3's do. The register is kept as two
 * 32-bit halves, and a 32-bit CRC is the case where the upper half stays 0.
 */
export class Crc {
  readonly bytes: number
  readonly #polynomial: bigint
  /** Kounavis and Berry's slicing by 8: table t gives a byte's effect after t more bytes. Halves alternate. */
  readonly #tables = new Int32Array(8 * 256 * 2)

  constructor(bytes: 4 | 8, reflectedPolynomial: bigint) {
    this.bytes = bytes
    this.#polynomial = reflectedPolynomial
    for (let byte = 0; byte < 256; byte++) {
      let value = BigInt(byte)
      for (let table = 0; table < 8; table++) {
        for (let bit = 0; bit < 8; bit++) value = this.#timesX(value)
        this.#tables.set([Number(value & 0xffffffffn), Number(value >> 32n)], 512 * table + 2 * byte)
      }
    }
  }

  #timesX(value: bigint): bigint {
    return value & 1n ? (value >> 1n) ^ this.#polynomial : value >> 1n
  }

  /** The CRC of some bytes and then `data`, from the CRC of those bytes. That of no bytes is 0. */
  extend(crc: bigint, data: Uint8Array): bigint {
    const ones = (1n << BigInt(8 * this.bytes)) - 1n
    const t = this.#tables
    const view = new DataView(data.buffer, data.byteOffset, data.length)
    let low = Number((crc ^ ones) & 0xffffffffn) | 0
    let high = Number((crc ^ ones) >> 32n) | 0
    let at = 0
    for (; at + 8 <= data.length; at += 8) {
      const first = low ^ view.getInt32(at, true)
      const second = high ^ view.getInt32(at + 4, true)
      low = 0
      high = 0
      for (let place = 0; place < 4; place++) {
        const a = 512 * (7 - place) + 2 * ((first >>> (8 * place)) & 255)
        const b = 512 * (3 - place) + 2 * ((second >>> (8 * place)) & 255)
        low ^= (t[a] as number) ^ (t[b] as number)
        high ^= (t[a + 1] as number) ^ (t[b + 1] as number)
      }
    }
    for (; at < data.length; at++) {
      const index = 2 * ((low ^ view.getUint8(at)) & 255)
      low = ((low >>> 8) | (high << 24)) ^ (t[index] as number)
      high = (high >>> 8) ^ (t[index + 1] as number)
    }
    return ((BigInt(high >>> 0) << 32n) | BigInt(low >>> 0)) ^ ones
  }

  /** The CRC of several runs of bytes end to end, from each run's CRC and size: Adler's method from zlib. */
  combine(runs: readonly { crc: bigint; size: number }[]): bigint {
    const one = 1n << BigInt(8 * this.bytes - 1)
    const times = (a: bigint, b: bigint) => {
      let product = 0n
      for (let bit = one, term = b; bit; bit >>= 1n, term = this.#timesX(term)) if (a & bit) product ^= term
      return product
    }
    /** x to the power 8·2^i, which moves a CRC past 2^i bytes. */
    const squares = [one >> 8n]
    const shiftFor = (size: number) =>
      [...size.toString(2)].reverse().reduce((shift, bit, i) => {
        const square = squares[i] as bigint
        squares[i + 1] ??= times(square, square)
        return bit === '1' ? times(shift, square) : shift
      }, one)
    const shifts = new Map([...new Set(runs.map(({ size }) => size))].map((size) => [size, shiftFor(size)]))
    return runs.reduce((sum, { crc, size }) => times(sum, shifts.get(size) as bigint) ^ crc, 0n)
  }
}
