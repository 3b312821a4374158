import { DatabaseSync } from 'node:sqlite'
import { concat } from 'uint8arrays/concat'
import { totalLength } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { Disk, DiskFile } from '../../platform/disk.ts'
import type { Dice } from '../experiments/dice.ts'

const roomyBytes = 2 ** 40
const roomyPages = 2 ** 30
const synchronousFull = 2

/** The bytes are never changed in place, so `synced` and a copy of the disk can share them. */
interface File {
  bytes: Uint8Array
  synced: Uint8Array
  rotten: boolean
}

const systemError = (code: string, path: string) => Object.assign(new Error(`${code}: ${path}`), { code })
const isUnder = (path: string, folder: string) => path === folder || path.startsWith(`${folder}/`)
const pragma = (database: DatabaseSync, text: string) =>
  Number(Object.values(database.prepare(`PRAGMA ${text}`).get() ?? {})[0])

/** One host's disk in memory. The databases are real SQLite. */
export class VirtualDisk {
  readonly #files = new Map<string, File>()
  readonly #open = new Map<string, DatabaseSync>()
  /** Each database as it was when it last reached the disk. */
  readonly #images = new Map<string, Uint8Array>()
  #full = false
  onChange: (path: string, change: 'published' | 'removed') => void = () => {}

  /** The disk as one process sees it. `pause` is the time that an operation takes. */
  mount(pause: () => Promise<void>): Disk {
    const slow =
      <Arguments extends unknown[], T>(operation: (...values: Arguments) => T) =>
      async (...values: Arguments) => {
        await pause()
        return operation(...values)
      }
    const handleOf = (file: File, path: string): DiskFile => ({
      read: slow((position, length) => Buffer.from(file.bytes.subarray(position, position + length))),
      write: slow((position, buffers) => {
        if (this.#full) throw systemError('ENOSPC', path)
        // A reserve is never read, and its megabytes would take a tenth of a run's time.
        if (path.includes('.reserve')) return
        const bytes = new Uint8Array(Math.max(file.bytes.length, position + totalLength(buffers)))
        bytes.set(file.bytes)
        bytes.set(concat([...buffers]), position)
        file.bytes = bytes
      }),
      sync: slow(() => {
        file.synced = file.bytes
      }),
      close: async () => {},
    })
    const existing = (path: string) => {
      const file = this.#files.get(path)
      if (!file) throw systemError('ENOENT', path)
      return file
    }
    return {
      database: (path) => this.#openDatabase(path),
      create: slow((path) => {
        if (this.#full) throw systemError('ENOSPC', path)
        this.#files.set(path, { bytes: new Uint8Array(0), synced: new Uint8Array(0), rotten: false })
        return handleOf(existing(path), path)
      }),
      open: slow((path) => handleOf(existing(path), path)),
      publish: slow((from, to) => {
        this.#files.set(to, existing(from))
        this.#files.delete(from)
        this.onChange(to, 'published')
      }),
      remove: slow((folder) => {
        this.#images.delete(folder)
        for (const path of this.paths(folder)) {
          this.#files.delete(path)
          this.onChange(path, 'removed')
        }
      }),
      list: slow((folder) => {
        const names = this.paths(folder).map((path) => present(path.slice(folder.length + 1).split('/')[0]))
        return [...new Set(folder === '.' ? this.databases() : names)]
      }),
      freeBytes: async () => (this.#full ? 0 : roomyBytes),
    }
  }

  #openDatabase(path: string): DatabaseSync {
    const database = new DatabaseSync(':memory:')
    const earlier = this.#open.get(path)
    const image = earlier?.isOpen ? earlier.serialize() : this.#images.get(path)
    if (image) database.deserialize(image)
    if (this.#full && image) pragma(database, 'max_page_count = 1')
    this.#open.set(path, database)
    const close = () => {
      if (this.#open.get(path) === database) this.#images.set(path, database.serialize())
      DatabaseSync.prototype.close.call(database)
    }
    return Object.assign(database, { close })
  }

  paths(folder: string): string[] {
    return [...this.#files.keys()].filter((path) => isUnder(path, folder))
  }

  /** Whether a file is there, with all that was written to it. */
  isIntact(path: string): boolean {
    return this.#files.get(path)?.rotten === false
  }

  /** Asks each open database that has the table, but no branch that a device has set aside. */
  query<Row>(table: string, sql: string): Row[] {
    return [...this.#open]
      .flatMap(([path, database]) => (path.startsWith('set-aside') ? [] : database))
      .filter(
        (database) => database.isOpen && database.prepare('SELECT 1 FROM sqlite_schema WHERE name = ?').get(table),
      )
      .flatMap((database) => database.prepare(sql).all() as Row[])
  }

  /** On a full disk no file can be written, and no database can grow. */
  set full(full: boolean) {
    this.#full = full
    for (const database of this.#open.values()) {
      if (database.isOpen) pragma(database, `max_page_count = ${full ? 1 : roomyPages}`)
    }
  }

  /** What the operating system does by and by: commits that were not synced reach the disk. */
  writeBack(): void {
    for (const [path, database] of this.#open) if (database.isOpen) this.#images.set(path, database.serialize())
  }

  /** Drops all that was not synced: files' bytes, and the commits of a database that does not sync each one. */
  cutPower(): void {
    for (const file of this.#files.values()) {
      if (file.bytes !== file.synced) Object.assign(file, { bytes: file.synced, rotten: true })
    }
    for (const [path, database] of this.#open) {
      if (database.isOpen && pragma(database, 'synchronous') >= synchronousFull)
        this.#images.set(path, database.serialize())
    }
    this.close()
  }

  rot(path: string, dice: Dice): void {
    const file = present(this.#files.get(path))
    const bytes = Uint8Array.from(file.bytes)
    const at = dice.below(bytes.length)
    bytes[at] = (bytes[at] ?? 0) ^ (1 << dice.below(8))
    Object.assign(file, { bytes, synced: bytes, rotten: true })
  }

  /** Loses a file behind its process's back. */
  lose(path: string): void {
    this.#files.delete(path)
  }

  databases(): string[] {
    return [...this.#images.keys()]
  }

  /** Changes a database while its host is off. */
  alter(path: string, change: (database: DatabaseSync) => void): void {
    using database = new DatabaseSync(':memory:')
    database.deserialize(present(this.#images.get(path)))
    change(database)
    this.#images.set(path, database.serialize())
  }

  copy(): VirtualDisk {
    this.writeBack()
    const copy = new VirtualDisk()
    copy.restore(this)
    return copy
  }

  /** Puts a copy in the place of all that is here, while the host is off. */
  restore(from: VirtualDisk): void {
    this.#images.clear()
    this.#files.clear()
    for (const [path, image] of from.#images) this.#images.set(path, image)
    for (const [path, file] of from.#files) this.#files.set(path, { ...file })
  }

  close(): void {
    const databases = [...this.#open.values()]
    this.#open.clear()
    for (const database of databases) if (database.isOpen) database.close()
  }
}
