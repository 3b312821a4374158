// AssemblyScript. Multiplies by table look-ups on each half of a byte (Plank, Greenan and Miller, 2013).
// Address 32c holds c times each low nibble, then c times each high nibble. The caller fills that in.

const stepBytes: usize = 32

// The indexes are nibbles, and for those a relaxed swizzle is exact on every processor.
function product(table: usize, low: v128, high: v128): v128 {
  return v128.xor(v128.relaxed_swizzle(v128.load(table), low), v128.relaxed_swizzle(v128.load(table, 16), high))
}

/** `height` is a constant wherever this is inlined, so its branches go and the sums stay in registers. */
function pass(
  height: usize,
  rows: usize,
  width: usize,
  input: usize,
  output: usize,
  stride: usize,
  length: usize,
): void {
  const nibble = i8x16.splat(15)
  const zero = i8x16.splat(0)
  for (let at: usize = 0; at < length; at += stepBytes) {
    let a0 = zero
    let a1 = zero
    let b0 = zero
    let b1 = zero
    let c0 = zero
    let c1 = zero
    let d0 = zero
    let d1 = zero
    let source = input + at
    for (let column = rows; column < rows + width; column++) {
      const first = v128.load(source)
      const second = v128.load(source, 16)
      const low0 = v128.and(first, nibble)
      const high0 = v128.and(i16x8.shr_u(first, 4), nibble)
      const low1 = v128.and(second, nibble)
      const high1 = v128.and(i16x8.shr_u(second, 4), nibble)
      let table = usize(load<u8>(column)) << 5
      a0 = v128.xor(a0, inline.always(product(table, low0, high0)))
      a1 = v128.xor(a1, inline.always(product(table, low1, high1)))
      if (height > 1) {
        table = usize(load<u8>(column + width)) << 5
        b0 = v128.xor(b0, inline.always(product(table, low0, high0)))
        b1 = v128.xor(b1, inline.always(product(table, low1, high1)))
      }
      if (height > 2) {
        table = usize(load<u8>(column + 2 * width)) << 5
        c0 = v128.xor(c0, inline.always(product(table, low0, high0)))
        c1 = v128.xor(c1, inline.always(product(table, low1, high1)))
        table = usize(load<u8>(column + 3 * width)) << 5
        d0 = v128.xor(d0, inline.always(product(table, low0, high0)))
        d1 = v128.xor(d1, inline.always(product(table, low1, high1)))
      }
      source += stride
    }
    storePair(output + at, a0, a1)
    if (height > 1) storePair(output + stride + at, b0, b1)
    if (height > 2) {
      storePair(output + 2 * stride + at, c0, c1)
      storePair(output + 3 * stride + at, d0, d1)
    }
  }
}

function storePair(address: usize, first: v128, second: v128): void {
  v128.store(address, first)
  v128.store(address, second, 16)
}

/**
 * Output r becomes the sum over c of rows[r × width + c] times input c. Inputs and outputs lie `stride` apart, and
 * `length` is rounded up to a whole step.
 */
export function multiplyMatrix(
  rows: usize,
  height: usize,
  width: usize,
  input: usize,
  output: usize,
  stride: usize,
  length: usize,
): void {
  let row: usize = 0
  for (; row + 4 <= height; row += 4) {
    inline.always(pass(4, rows + row * width, width, input, output + row * stride, stride, length))
  }
  if (row + 2 <= height) {
    inline.always(pass(2, rows + row * width, width, input, output + row * stride, stride, length))
    row += 2
  }
  if (row < height) inline.always(pass(1, rows + row * width, width, input, output + row * stride, stride, length))
}
