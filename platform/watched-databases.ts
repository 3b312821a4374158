import { existsSync, renameSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import type { DatabaseSync } from 'node:sqlite'
import { messageOf } from '../crypto/errors.ts'
import { isDatabaseDamage } from './database.ts'
import { type Disk, systemDisk } from './disk.ts'

/** A larger file takes too long to check at every start. Its damage is found when a query meets it. */
const maxCheckedBytes = 16 * 2 ** 20

/** Routes every query's errors through `onError`, which may change them. */
function watch(sqlite: DatabaseSync, onError: (error: unknown) => void): void {
  const watched =
    <Args extends unknown[], T>(query: (...args: Args) => T) =>
    (...args: Args): T => {
      try {
        return query(...args)
      } catch (error) {
        onError(error)
        throw error
      }
    }
  const prepare = watched(sqlite.prepare.bind(sqlite))
  sqlite.exec = watched(sqlite.exec.bind(sqlite))
  sqlite.prepare = (sql) => {
    const statement = prepare(sql)
    return Object.assign(statement, {
      run: watched(statement.run.bind(statement)),
      get: watched(statement.get.bind(statement)),
      all: watched(statement.all.bind(statement)),
    })
  }
}

/** What the user is told of a database that was set aside. */
export interface Loss {
  /** Ends "It is set aside, and …". */
  fate: string
  /** The next step, after a query has failed on it. */
  advice: string
}

/** The databases under a folder, where no file depends on any of them: one that is found damaged is set aside at once. */
export class WatchedDatabases {
  readonly disk: Disk
  readonly #loss: Loss
  readonly #warn: (message: string) => void
  /** By path, since a gateway opens and closes `audits.db` for as long as it runs. */
  readonly #checks = new Map<string, () => boolean>()

  constructor(folder: string, loss: Loss, warn: (message: string) => void) {
    this.#loss = loss
    this.#warn = warn
    const disk = systemDisk(folder)
    this.disk = { ...disk, database: (path) => this.#watch(join(folder, path), disk.database(path)) }
  }

  /** Checks the open databases that are small, and sets the damaged ones aside. Call it once their formats are known. */
  areSound(): boolean {
    return [...this.#checks.values()].map((check) => check()).every(Boolean)
  }

  #watch(path: string, sqlite: DatabaseSync): DatabaseSync {
    const { ino, size } = statSync(path)
    const { fate, advice } = this.#loss
    const setAside = (reason: string) => {
      // Another process may have put a new file in its place already.
      if (statSync(path, { throwIfNoEntry: false })?.ino !== ino) return
      rmSync(`${path}-shm`, { force: true })
      rmSync(`${path}.damaged-wal`, { force: true })
      if (existsSync(`${path}-wal`)) renameSync(`${path}-wal`, `${path}.damaged-wal`)
      renameSync(path, `${path}.damaged`)
      this.#warn(`${path} is damaged (${reason}). It is set aside as ${path}.damaged, and ${fate}.`)
    }
    watch(sqlite, (error) => {
      if (!isDatabaseDamage(error)) return
      setAside(messageOf(error))
      error.message = `${path} was damaged. ${advice}.`
    })
    this.#checks.set(path, () => {
      if (!sqlite.isOpen || size > maxCheckedBytes) return true
      const isSound = sqlite.prepare('PRAGMA quick_check(1)').get()?.quick_check === 'ok'
      if (!isSound) setAside("it fails SQLite's check")
      return isSound
    })
    return sqlite
  }
}
