import type { SQLInputValue } from 'node:sqlite'
import { crc32 } from 'node:zlib'
import { DamagedError } from '../crypto/errors.ts'

/**
 * A checksum of a row's values, its key included, to keep in a column beside them. SQLite checks a file's structure
 * and not its values, so without this a flipped bit would pass for a fact. In SQL it is `row_sum(…)`, for migrations.
 */
export function rowSum(...values: readonly (SQLInputValue | undefined)[]): number {
  let sum = 0
  for (const value of values) {
    const isBytes = value instanceof Uint8Array
    // Node's crc32 starts again at 0 when it is given no bytes.
    if (isBytes && value.length > 0) sum = crc32(value, sum)
    sum = crc32(isBytes ? `b${value.length};` : `${value ?? '\0'};`, sum)
  }
  return sum
}

/** A row is not as it was written. Its owner rebuilds it from where it came, and never acts on it. */
export class RottenRowError extends DamagedError {
  override name = 'RottenRowError'
}
