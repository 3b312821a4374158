import type { SQLInputValue } from 'node:sqlite'
import type { Database } from './database.ts'
import { rowSum } from './row-sum.ts'

/** An integer is read as a real, since rot can make it too large to be read otherwise. */
export const readable = (column: string) => `iif(typeof("${column}") = 'integer', "${column}" + 0.0, "${column}")`

const sumOf = (columns: readonly string[]) => `row_sum(${columns.map(readable).join()})`

/** For a migration: gives a table the column that a `SummedTable` with these columns, in this order, expects. */
export const addSums = (table: string, columns: readonly string[]) => `
  ALTER TABLE ${table} ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE ${table} SET sum = ${sumOf(columns)};`

/** A table whose rows can be done without, or made again. Each has a checksum, and one that has rotted is absent. */
export class SummedTable<Row extends Record<keyof Row, SQLInputValue>> {
  /** The condition, in SQL, that a row is as it was written. */
  readonly isSound: string
  readonly #database: Database
  readonly #columns: readonly (keyof Row & string)[]
  readonly #select: string
  readonly #upsert: string

  constructor(database: Database, table: string, columns: readonly (keyof Row & string)[]) {
    const written = [...columns, 'sum'].map((column) => `"${column}"`)
    this.isSound = `sum = ${sumOf(columns)}`
    this.#database = database
    this.#columns = columns
    this.#select = `SELECT ${written.slice(0, -1).join()} FROM ${table}`
    this.#upsert = `INSERT INTO ${table} (${written.join()}) VALUES (${written.map(() => '?').join()})
      ON CONFLICT DO UPDATE SET ${written.map((column) => `${column} = excluded.${column}`).join()}`
  }

  /** The sound rows that meet a condition. `rest` is an order or a limit. */
  where(condition: string, values: readonly SQLInputValue[] = [], rest = ''): Row[] {
    const sql = `${this.#select} WHERE (${condition}) AND ${this.isSound} ${rest}`
    return this.#database.all<Row>(sql, ...values).map((row) => ({ ...row }))
  }

  /** Adds the row, or writes it over the one with its key. */
  put(row: Row): void {
    const values = this.#columns.map((column) => row[column])
    this.#database.run(this.#upsert, ...values, rowSum(...values))
  }
}
