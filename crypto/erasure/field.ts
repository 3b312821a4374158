// GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, the field of ISA-L and of most Reed–Solomon codes. Addition is XOR.
const modulus = 0x11d

const powers = new Uint8Array(2 * 255)
const logarithms = new Uint8Array(256)
for (let exponent = 0, power = 1; exponent < 255; exponent++) {
  powers[exponent] = powers[exponent + 255] = power
  logarithms[power] = exponent
  power = power & 0x80 ? (power << 1) ^ modulus : power << 1
}

export function multiply(a: number, b: number): number {
  return a && b ? (powers[(logarithms[a] as number) + (logarithms[b] as number)] as number) : 0
}

export function invert(a: number): number {
  if (a === 0) throw new RangeError('0 has no inverse')
  return powers[255 - (logarithms[a] as number)] as number
}
