import mcl, { type Fr, type G1, type G2 } from 'mcl-wasm'
import { fromHex } from '../bytes.ts'
import { InvalidError } from '../errors.ts'
import { g1Bytes, g2Bytes } from '../threshold/formats.ts'

// BLS12-381 on mcl, which is several times faster than noble in G1. Points have the same bytes in both.

export { type G1, type G2, mcl }

export const order = 0x73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001n
const g2Hex =
  '93e02b6052719f607dacd3a088274f65596bd0d09920b61ab5da61bbdc7f5049334cf11213945d57e5ac7d055d042b7e' +
  '024aa2b2f08f0a91260805272dc51051c6e47ad4fa403b02b4510b647ae3d1770bac0326a805bbefd48056c8c121bdb8'
/** mcl copies the terms of a sum to a stack of fixed size. */
const maxTerms = 1100

let starting: Promise<{ g2: G2 }> | undefined

/** Must be awaited before anything else here is used. Gives the standard generator of G2. */
export function startCurve(): Promise<{ g2: G2 }> {
  starting ??= mcl.init(mcl.BLS12_381).then(() => {
    mcl.setETHserialization(true)
    mcl.setMapToMode(mcl.IRTF)
    mcl.verifyOrderG1(true)
    mcl.verifyOrderG2(true)
    return { g2: decodeG2(fromHex(g2Hex), 'the generator') }
  })
  return starting
}

function decodeInto<P extends G1 | G2>(point: P, length: number, bytes: Uint8Array, what: string): P {
  try {
    if (bytes.length === length) point.deserialize(bytes)
  } catch (cause) {
    throw new InvalidError(`${what} is malformed: it is not a point of the prime-order subgroup`, { cause })
  }
  if (point.isZero()) throw new InvalidError(`${what} is malformed: it is not ${length} bytes of a finite point`)
  return point
}

export const decodeG1 = (bytes: Uint8Array, what: string): G1 => decodeInto(new mcl.G1(), g1Bytes, bytes, what)
export const decodeG2 = (bytes: Uint8Array, what: string): G2 => decodeInto(new mcl.G2(), g2Bytes, bytes, what)

/** The value modulo the order, in 32 big-endian bytes. */
export function encodeScalar(value: bigint): Uint8Array {
  return fromHex((value % order).toString(16).padStart(64, '0'))
}

export function scalarOf(value: bigint): Fr {
  const scalar = new mcl.Fr()
  scalar.deserialize(encodeScalar(value))
  return scalar
}

export function sumOfTerms(points: readonly G1[], scalars: readonly bigint[]): G1 {
  let sum = new mcl.G1()
  for (let at = 0; at < points.length; at += maxTerms) {
    sum = mcl.add(sum, mcl.mulVec(points.slice(at, at + maxTerms), scalars.slice(at, at + maxTerms).map(scalarOf)))
  }
  return sum
}

export function pairingsCancel(pairs: readonly (readonly [G1, G2])[]): boolean {
  const loops = pairs.map(([p, q]) => mcl.millerLoop(p, q))
  return mcl.finalExp(loops.reduce((product, loop) => mcl.mul(product, loop))).isOne()
}
