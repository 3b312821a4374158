import { present } from '../errors.ts'
import { Fr } from './curve.ts'

// Linear algebra over the scalars of BLS12-381.

export type Row = readonly bigint[]

/** The earliest k items whose rows are independent, or undefined where their rank is lower. */
export function firstBasis<T>(items: Iterable<T>, rowOf: (item: T) => Row, k: number): T[] | undefined {
  const basis: T[] = []
  const echelon: { row: Row; column: number }[] = []
  for (const item of items) {
    let row = rowOf(item)
    for (const pivot of echelon) {
      const [factor, scale] = [present(row[pivot.column]), present(pivot.row[pivot.column])]
      if (factor !== 0n) row = row.map((value, i) => Fr.create(value * scale - factor * present(pivot.row[i])))
    }
    const column = row.findIndex((value) => value !== 0n)
    if (column < 0) continue
    echelon.push({ row, column })
    if (basis.push(item) === k) return basis
  }
  return undefined
}

/** The inverse of a square matrix whose rows are independent. */
export function inverseOf(matrix: readonly Row[]): Row[] {
  const k = matrix.length
  let rows = matrix.map((row, i) => [...row, ...row.map((_, j) => BigInt(i === j))])
  for (let column = 0; column < k; column++) {
    const position = rows.findIndex((row, i) => i >= column && row[column] !== 0n)
    const found = present(rows[position], 'a pivot')
    const scale = Fr.inv(present(found[column]))
    const pivot = found.map((value) => Fr.mul(value, scale))
    rows = rows
      .toSpliced(position, 1)
      .map((row) => row.map((value, i) => Fr.create(value - present(row[column]) * present(pivot[i]))))
      .toSpliced(column, 0, pivot)
  }
  return rows.map((row) => row.slice(k))
}
