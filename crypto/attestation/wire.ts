// The byte formats of the TPM 2.0 Library Specification, Part 2. TPM structures are big-endian, and logs little-endian.
import { createHash } from 'node:crypto'
import { asBuffer } from '../bytes.ts'
import { InvalidError } from '../errors.ts'
import { type PcrSelection, pcrCount } from './evidence.ts'

export const algorithms = {
  rsa: 0x01,
  sha1: 0x04,
  aes: 0x06,
  keyedHash: 0x08,
  sha256: 0x0b,
  sha384: 0x0c,
  sha512: 0x0d,
  null: 0x10,
  rsassa: 0x14,
  rsapss: 0x16,
  ecdsa: 0x18,
  ecc: 0x23,
  cfb: 0x43,
} as const

export const digestBytes = { sha1: 20, sha256: 32, sha384: 48, sha512: 64 } as const
export type HashName = keyof typeof digestBytes
const hashNames = Object.keys(digestBytes) as HashName[]

/** TPM2_NUM_PCR_BANKS in the TCG's software stack. */
const maxBanks = 16

export const hashNamed = (id: number): HashName | undefined => hashNames.find((name) => algorithms[name] === id)

/** A bare hash, for the places where the TPM fixes the input and so leaves no room for a label. */
export function tpmHash(name: HashName, ...parts: Uint8Array[]): Buffer {
  const state = createHash(name)
  for (const part of parts) state.update(part)
  return state.digest()
}

export const hexCode = (code: number) => `0x${code.toString(16)}`
/** A Buffer, unlike `concat`'s result, because TPM structures are read with its methods. */
export const join = (...parts: Uint8Array[]): Buffer => Buffer.concat(parts)
export const u16 = (...values: number[]): Buffer => Buffer.from(values.flatMap((value) => [value >>> 8, value]))
export const u32 = (value: number): Buffer => u16(value >>> 16, value & 0xffff)

/** A TPM2B: the parts behind their total length. */
export function sized(...parts: Uint8Array[]): Buffer {
  const body = join(...parts)
  return join(u16(body.length), body)
}

/** A TPML_PCR_SELECTION of one bank. */
export function encodeSelection({ bank, indices }: PcrSelection): Buffer {
  if (!indices.every((index) => Number.isInteger(index) && index >= 0 && index < pcrCount)) {
    throw new InvalidError(`PCRs are numbered 0 to ${pcrCount - 1}, and these were asked for: ${indices.join(', ')}`)
  }
  const bits = indices.reduce((mask, index) => mask | (1 << index), 0)
  return join(u32(1), u16(algorithms[bank]), Buffer.of(3, bits, bits >>> 8, bits >>> 16))
}

/** Reads fields in order. It never allocates, and every fault is an InvalidError that names `what`. */
export class Reader {
  readonly #bytes: Buffer
  readonly #what: string
  #at = 0

  constructor(bytes: Uint8Array, what: string) {
    this.#bytes = asBuffer(bytes)
    this.#what = what
  }

  get left(): number {
    return this.#bytes.length - this.#at
  }

  malformed(reason: string): InvalidError {
    return new InvalidError(`${this.#what} is malformed: ${reason}`)
  }

  take(length: number): Buffer {
    if (length > this.left) throw this.malformed(`it ends inside the field at byte ${this.#at}`)
    this.#at += length
    return this.#bytes.subarray(this.#at - length, this.#at)
  }

  u8(): number {
    return this.take(1).readUInt8()
  }

  u16(): number {
    return this.take(2).readUInt16BE()
  }

  u32(): number {
    return this.take(4).readUInt32BE()
  }

  u16le(): number {
    return this.take(2).readUInt16LE()
  }

  u32le(): number {
    return this.take(4).readUInt32LE()
  }

  sized(): Buffer {
    return this.take(this.u16())
  }

  hashName(): HashName {
    const id = this.u16()
    const name = hashNamed(id)
    if (!name) throw this.malformed(`it uses the unknown hash ${hexCode(id)}`)
    return name
  }

  /** A TPML_PCR_SELECTION, without the banks in which it selects nothing. */
  selections(): { bank: HashName; indices: number[] }[] {
    const selections = []
    const count = this.u32()
    if (count > maxBanks) throw this.malformed(`it selects ${count} banks of PCRs, and a TPM has at most ${maxBanks}`)
    for (let left = count; left > 0; left--) {
      const bank = this.hashName()
      const bits = [...this.take(this.u8())].flatMap((byte) => [0, 1, 2, 3, 4, 5, 6, 7].map((bit) => (byte >> bit) & 1))
      const indices = bits.flatMap((bit, index) => (bit ? [index] : []))
      if (indices.length > 0) selections.push({ bank, indices })
    }
    return selections
  }

  end(): void {
    if (this.left > 0) throw this.malformed(`${this.left} bytes follow its end`)
  }
}
