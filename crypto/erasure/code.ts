import { concat } from 'uint8arrays/concat'
import { InvalidError, present } from '../errors.ts'
import { type Random, randomBelow } from '../random.ts'
import { invert, multiply } from './field.ts'

// A row is named by its point. Points 0 to k − 1 are the identity rows, and point p ≥ k is the row 1 / (p + j).
// Every square part of a Cauchy matrix inverts (Blömer et al., 1995), so any k distinct points do.

const pointCount = 256
const maxCachedDecodings = 256

export function rowOf(point: number, k: number): Uint8Array {
  if (!Number.isInteger(k) || k < 1 || k > pointCount) throw new InvalidError(`no code has ${k} blocks in a stripe`)
  if (!Number.isInteger(point) || point < 0 || point >= pointCount) {
    throw new InvalidError(`${point} names no row: points go from 0 to ${pointCount - 1}`)
  }
  return new Uint8Array(k).map((_, column) => (point < k ? Number(point === column) : invert(point ^ column)))
}

/** A uniform Cauchy point that is not taken. */
export function drawPoint(k: number, taken: readonly number[], random: Random): number {
  const free = Array.from({ length: pointCount - k }, (_, i) => k + i).filter((point) => !taken.includes(point))
  if (free.length === 0) throw new InvalidError(`all ${pointCount - k} coding rows are taken`)
  return present(free[randomBelow(random, free.length)])
}

/** Gauss–Jordan elimination beside the identity matrix. */
function invertRows(rows: readonly Uint8Array[]): Uint8Array[] {
  const k = rows.length
  const pending = rows.map((row, i) => concat([row, rowOf(i, k)]))
  const reduced: Uint8Array[] = []
  for (let column = 0; column < k; column++) {
    const position = pending.findIndex((row) => row[column] !== 0)
    const found = present(pending.splice(position, 1)[0])
    const scale = invert(present(found[column]))
    const pivot = new Uint8Array(found).map((value) => multiply(value, scale))
    for (const row of [...reduced, ...pending]) {
      const factor = present(row[column])
      if (factor === 0) continue
      for (let at = column; at < 2 * k; at++) row[at] = (row[at] as number) ^ multiply(factor, pivot[at] as number)
    }
    reduced.push(pivot)
  }
  return reduced.map((row) => row.slice(k))
}

const decodings = new Map<string, Uint8Array[]>()

/** Row i recovers source block i from the pieces at `points`, in that order. Callers share the rows: never change them. */
export function decodingRows(points: readonly number[]): Uint8Array[] {
  const name = points.join()
  let rows = decodings.get(name)
  if (!rows) {
    if (new Set(points).size < points.length) throw new InvalidError(`cannot decode: points ${name} are not distinct`)
    rows = invertRows(points.map((point) => rowOf(point, points.length)))
    if (decodings.size >= maxCachedDecodings) decodings.clear()
    decodings.set(name, rows)
  }
  return [...rows]
}
