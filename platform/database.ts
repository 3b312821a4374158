import type { DatabaseSync, SQLInputValue, StatementSync } from 'node:sqlite'
import { NewerFormatError } from '../crypto/record.ts'
import type { Disk } from './disk.ts'
import { rowSum } from './row-sum.ts'

const maxSwitchAttempts = 20
const sqliteBusy = 5
const sqliteIoError = 10
const sqliteCorrupt = 11
const sqliteFull = 13
const sqliteNotADatabase = 26

/** The low byte of an extended result code is the primary one. */
function sqliteCodeOf(error: unknown): number | undefined {
  return error instanceof Error && 'errcode' in error ? Number(error.errcode) & 0xff : undefined
}

export const isDatabaseBusy = (error: unknown): boolean => sqliteCodeOf(error) === sqliteBusy

/** A journal that cannot grow is an I/O error. */
export function isDatabaseFull(error: unknown): boolean {
  const code = sqliteCodeOf(error)
  return code === sqliteFull || code === sqliteIoError
}

export function isDatabaseDamage(error: unknown): error is Error {
  const code = sqliteCodeOf(error)
  return code === sqliteCorrupt || code === sqliteNotADatabase
}

/** SQLite's own message names no file. The error stays the same object, since callers go by its code. */
function explain(error: unknown, file: string): unknown {
  if (!(error instanceof Error) || error.message.includes(file)) return error
  if (isDatabaseDamage(error)) error.message = `${file} is damaged: ${error.message}`
  if (isDatabaseFull(error)) {
    error.message = `cannot use ${file}: ${error.message}. Make room on its disk, and try again.`
  }
  return error
}

export interface DatabaseOptions {
  /** Numbered from 1. A released migration never changes: add another. */
  migrations: readonly string[]
  /** Whether each commit must survive a power cut. A cache that can be rebuilt need not. */
  durable: boolean
}

/** SQLite with numbered migrations and cached statements. The row type of a query is the caller's word. */
export class Database {
  readonly #sqlite: DatabaseSync
  readonly #file: string
  readonly #statements = new Map<string, StatementSync>()

  constructor(disk: Pick<Disk, 'database'>, path: string, { migrations, durable }: DatabaseOptions) {
    this.#sqlite = disk.database(path)
    this.#file = this.#sqlite.location() || path
    try {
      this.#sqlite.function('row_sum', { deterministic: true, varargs: true }, rowSum)
      const version = () => this.get<{ user_version: number }>('PRAGMA user_version')?.user_version ?? 0
      if (version() > migrations.length)
        throw new NewerFormatError(`the database ${this.#file}`, version(), migrations.length)
      // On macOS a plain fsync leaves the data in the drive's cache. A cache needs only to stay sound.
      this.#sqlite.exec(`PRAGMA checkpoint_fullfsync = ON; PRAGMA fullfsync = ${durable ? 'ON' : 'OFF'}`)
      this.#useWriteAheadLog()
      this.#sqlite.exec(`PRAGMA synchronous = ${durable ? 'FULL' : 'NORMAL'}`)
      if (version() < migrations.length) {
        this.transaction(() => {
          for (const migration of migrations.slice(version())) this.#sqlite.exec(migration)
          this.#sqlite.exec(`PRAGMA user_version = ${migrations.length}`)
        })
      }
    } catch (error) {
      this.#sqlite.close()
      throw explain(error, this.#file)
    }
  }

  /** When two processes turn a new file to WAL at once, SQLite fails one without waiting, to avoid a deadlock. */
  #useWriteAheadLog(): void {
    for (let attempt = 1; ; attempt++) {
      try {
        this.#sqlite.exec('PRAGMA journal_mode = WAL')
        return
      } catch (error) {
        if (!isDatabaseBusy(error) || attempt === maxSwitchAttempts) throw error
      }
    }
  }

  #query<T>(sql: string, use: (statement: StatementSync) => T): T {
    try {
      let statement = this.#statements.get(sql)
      if (!statement) {
        statement = this.#sqlite.prepare(sql)
        this.#statements.set(sql, statement)
      }
      return use(statement)
    } catch (error) {
      throw explain(error, this.#file)
    }
  }

  /** Returns the number of rows changed. */
  run(sql: string, ...values: SQLInputValue[]): number {
    return Number(this.#query(sql, (statement) => statement.run(...values)).changes)
  }

  get<Row>(sql: string, ...values: SQLInputValue[]): Row | undefined {
    return this.#query(sql, (statement) => statement.get(...values)) as Row | undefined
  }

  all<Row>(sql: string, ...values: SQLInputValue[]): Row[] {
    return this.#query(sql, (statement) => statement.all(...values)) as Row[]
  }

  /** Adds the rows of a table that meet a condition to the table of that name in another database, one at a time. */
  copyTo(to: Database, table: string, where: string, ...values: SQLInputValue[]): void {
    this.#query(`SELECT * FROM ${table} WHERE ${where}`, (statement) => {
      for (const row of statement.iterate(...values)) {
        const cells = Object.values(row)
        to.run(`INSERT INTO ${table} VALUES (${cells.map(() => '?').join()})`, ...cells)
      }
    })
  }

  /** All of `work` or none of it. A transaction inside another joins it. */
  transaction<T>(work: () => T): T {
    if (this.#sqlite.isTransaction) return work()
    this.run('BEGIN IMMEDIATE')
    try {
      const result = work()
      this.run('COMMIT')
      return result
    } catch (error) {
      if (this.#sqlite.isTransaction) this.#sqlite.exec('ROLLBACK')
      throw error
    }
  }

  close(): void {
    if (this.#sqlite.isOpen) this.#sqlite.close()
  }
}
