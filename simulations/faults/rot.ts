import type { DatabaseSync, SQLInputValue, SQLOutputValue } from 'node:sqlite'
import { fromString } from 'uint8arrays/from-string'
import { toString as textOf } from 'uint8arrays/to-string'
import type { Dice } from '../experiments/dice.ts'
import { pick } from './scenario.ts'

/** `bits` is how many of a byte's low bits may be the one. */
export function flipped(dice: Dice, bytes: Uint8Array, at = dice.below(bytes.length), bits = 8): Uint8Array {
  const copy = Uint8Array.from(bytes)
  copy[at] = (copy[at] ?? 0) ^ (1 << dice.below(bits))
  return copy
}

function rotten(dice: Dice, value: SQLOutputValue): SQLInputValue {
  if (value instanceof Uint8Array) return flipped(dice, value)
  if (typeof value === 'string') return textOf(flipped(dice, fromString(value), dice.below(value.length), 5))
  const number = BigInt(value ?? 0)
  return number ^ (1n << BigInt(dice.below(number.toString(2).length + 1)))
}

/** Every column that holds a value, as its table and its name. */
export function filledColumns(database: DatabaseSync): [string, string][] {
  const sql = `SELECT t.name AS tbl, c.name AS col FROM sqlite_schema t, pragma_table_info(t.name) c
    WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' ORDER BY t.name, c.cid`
  return (database.prepare(sql).all() as { tbl: string; col: string }[])
    .filter(({ tbl, col }) => database.prepare(`SELECT 1 FROM ${tbl} WHERE length("${col}") > 0 LIMIT 1`).get())
    .map(({ tbl, col }) => [tbl, col])
}

/**
 * Flips one bit of one value in a column, so that SQLite's own check still passes. Returns false where that would have
 * made two rows' keys the same.
 */
export function rotCell(database: DatabaseSync, dice: Dice, [table, column]: [string, string]): boolean {
  database.exec('PRAGMA ignore_check_constraints = ON')
  const select = database.prepare(`SELECT * FROM ${table} WHERE length("${column}") > 0`)
  select.setReadBigInts(true)
  const row = pick(dice, select.all())
  const where = Object.keys(row).map((name) => `"${name}" IS ?`)
  const update = database.prepare(`UPDATE OR IGNORE ${table} SET "${column}" = ? WHERE ${where.join(' AND ')}`)
  return update.run(rotten(dice, row[column] ?? null), ...Object.values(row)).changes > 0
}
