import { fromHex } from '../../../crypto/bytes.ts'
import { InvalidError, present } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import { decode as decodeOnCurve, Fr, integerOf } from '../../../crypto/threshold/curve.ts'
import { g1Bytes, g2Bytes, gtBytes, scalarBytes } from '../../../crypto/threshold/formats.ts'

// Stands in for crypto/threshold/curve.ts. An element of each group is written as its discrete logarithm, so a pairing
// is one multiplication. That hides nothing, but every equation of the real scheme holds or fails just as it would.

export { domainOf, Fr, integerOf, randomScalar, unlessMalformed } from '../../../crypto/threshold/curve.ts'

const padded = (log: bigint, length: number) => fromHex(log.toString(16).padStart(2 * length, '0'))

class Point {
  readonly log: bigint
  readonly #length: number

  constructor(log: bigint, length: number) {
    this.log = Fr.create(log)
    this.#length = length
  }

  multiply(scalar: bigint): Point {
    return new Point(this.log * scalar, this.#length)
  }

  negate(): Point {
    return this.multiply(-1n)
  }

  equals(other: Point): boolean {
    return this.log === other.log
  }

  toBytes(): Uint8Array {
    return padded(this.log, this.#length)
  }
}

export const G1 = { BASE: new Point(1n, g1Bytes) }
export const G2 = { BASE: new Point(1n, g2Bytes) }
export const g2 = G2.BASE
export const Fp12 = { mul: (a: bigint, b: bigint) => Fr.add(a, b), toBytes: (log: bigint) => padded(log, gtBytes) }

function logIn(bytes: Uint8Array, length: number, what: string): bigint {
  if (bytes.length !== length || bytes.subarray(0, -scalarBytes).some(Boolean))
    throw new InvalidError(`${what} is malformed: it is not in its group`)
  return decodeOnCurve.scalar(bytes.subarray(-scalarBytes), what)
}

export const decode = {
  scalar: decodeOnCurve.scalar,
  g1: (bytes: Uint8Array, what: string) => G1.BASE.multiply(logIn(bytes, g1Bytes, what)),
  g2: (bytes: Uint8Array, what: string) => g2.multiply(logIn(bytes, g2Bytes, what)),
  gt: (bytes: Uint8Array, what: string) => logIn(bytes, gtBytes, what),
}

export const hashToG1 = (message: Uint8Array, domain: string) => G1.BASE.multiply(integerOf(hash(domain, message)))

export const powersOf = (logs: readonly bigint[]) => (exponents: readonly bigint[]) =>
  Fr.create(logs.reduce((sum, log, i) => sum + log * present(exponents[i]), 0n))

export function sumOfMultiples(group: typeof G1, points: readonly Point[], scalars: readonly bigint[]): Point {
  return group.BASE.multiply(powersOf(points.map(({ log }) => log))(scalars))
}

export const pairings = (...pairs: (readonly [Point, Point])[]) =>
  Fr.create(pairs.reduce((sum, [p, q]) => sum + p.log * q.log, 0n))

export const isPower = (raised: Point, base: Point, publicKey: Point) => raised.log === pairings([base, publicKey])
