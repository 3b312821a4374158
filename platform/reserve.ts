import { systemCodeOf } from '../crypto/errors.ts'
import type { Random } from '../crypto/random.ts'
import { type Database, isDatabaseFull } from './database.ts'
import type { Disk } from './disk.ts'
import { coalesce } from './turns.ts'

/** One machine may serve both roles from one folder. */
const keepers = ['keyserver', 'storage'] as const
type Keeper = (typeof keepers)[number]

const blockBytes = 64 * 1024
/** What SQLite lets a journal grow to before it copies it into the database. */
const journalBytes = 4 * 2 ** 20
/** A disk with less than this is as good as full. */
const leastFreeBytes = 2 ** 20
/** The spare pages are an eighth of the database, within these bounds. */
const spareBlocks = { least: 8, most: 512 }
const checkpointPages = { roomy: 1000, short: 32 }

/** For a migration of each database that has a reserve. */
export const reserveTable = 'CREATE TABLE reserve (filler BLOB NOT NULL) STRICT;'

export const isDiskFull = (error: unknown): boolean =>
  isDatabaseFull(error) || ['ENOSPC', 'EDQUOT'].includes(systemCodeOf(error) ?? '')

const fileOf = (keeper: Keeper) => `${keeper}.reserve`

async function removeFile(disk: Disk, keeper: Keeper): Promise<void> {
  for (const suffix of ['', '.new']) await disk.remove(fileOf(keeper) + suffix)
}

/** Opening a database takes room. Call this first, so that a process starts on a full disk. */
export async function makeRoomToStart(disk: Disk): Promise<void> {
  if ((await disk.freeBytes()) < leastFreeBytes) for (const keeper of keepers) await removeFile(disk, keeper)
}

/**
 * Room that is held back for a database until its disk fills up: spare pages inside it, which no other program can
 * take, and a file as large as its journal. It is taken again once the disk has room.
 */
export class Reserve {
  readonly #database: Database
  readonly #place: { disk: Disk; random: Random }
  readonly #keeper: Keeper
  readonly #onChange: (isSpent: boolean) => void
  #state: 'unknown' | 'held' | 'spent' = 'unknown'
  #wasRefused = false

  constructor(
    database: Database,
    place: { disk: Disk; random: Random },
    keeper: Keeper,
    onChange: (isSpent: boolean) => void = () => {},
  ) {
    this.#database = database
    this.#place = place
    this.#keeper = keeper
    this.#onChange = onChange
  }

  /** While it is, the database should take only what must go on. */
  get isSpent(): boolean {
    return this.#state === 'spent'
  }

  /** Gives the reserve up or takes it, as the disk's free space calls for. */
  readonly measure = coalesce(async () => {
    const freeBytes = await this.#place.disk.freeBytes()
    const hasFile = this.#state === 'held' || (await this.#hasFile())
    const blocks = this.#lackingBlocks()
    // Without a margin, the room that spending makes would be taken back at once.
    const neededBytes = leastFreeBytes + blocks * blockBytes + (hasFile ? 0 : 2 * journalBytes)
    const wasRefused = this.#wasRefused
    this.#wasRefused = false
    if (wasRefused || freeBytes < neededBytes) return this.#spend()
    try {
      if (!hasFile) await this.#writeFile()
      if (blocks > 0) this.#addBlocks(blocks)
      this.#become('held')
    } catch (error) {
      if (!isDiskFull(error)) throw error
      await this.#spend()
    }
  })

  /** Runs `write`, and once more with the reserve if the disk refuses it. */
  async backing<T>(write: () => T | Promise<T>): Promise<T> {
    try {
      return await write()
    } catch (error) {
      if (!isDiskFull(error)) throw error
      this.#wasRefused = true
      await this.measure()
      return write()
    }
  }

  #hasFile(): Promise<boolean> {
    return this.#place.disk.open(fileOf(this.#keeper)).then(
      (file) => file.close().then(() => true),
      () => false,
    )
  }

  #lackingBlocks(): number {
    const sql = `SELECT page_count * page_size AS bytes, (SELECT count(*) FROM reserve) AS held
      FROM pragma_page_count, pragma_page_size`
    const { bytes = 0, held = 0 } = this.#database.get<{ bytes: number; held: number }>(sql) ?? {}
    const wanted = Math.min(spareBlocks.most, Math.max(spareBlocks.least, Math.floor(bytes / 8 / blockBytes)))
    return Math.max(0, wanted - held)
  }

  #addBlocks(blocks: number): void {
    this.#database.transaction(() => {
      for (let i = 0; i < blocks; i++) this.#database.run('INSERT INTO reserve VALUES (zeroblob(?))', blockBytes)
    })
    // Pages that are only in the journal have no room in the database's file yet.
    this.#database.get('PRAGMA wal_checkpoint(PASSIVE)')
  }

  async #writeFile(): Promise<void> {
    const { disk, random } = this.#place
    // Random, since some file systems store zeros in no room.
    const block = random(blockBytes)
    const path = fileOf(this.#keeper)
    const file = await disk.create(`${path}.new`)
    const blocks = Array.from({ length: journalBytes / blockBytes }, () => block)
    await file.write(0, blocks).finally(() => file.close())
    await disk.publish(`${path}.new`, path)
  }

  async #spend(): Promise<void> {
    this.#become('spent')
    await removeFile(this.#place.disk, this.#keeper)
    const database = this.#database
    const erasing = database.get<{ secure_delete: number }>('PRAGMA secure_delete')?.secure_delete ?? 0
    try {
      database.get('PRAGMA wal_checkpoint(PASSIVE)')
      // Overwriting the spare pages would send them all through the journal.
      database.get('PRAGMA secure_delete = 0')
      if (database.get('SELECT 1 FROM reserve')) database.run('DELETE FROM reserve')
    } catch (error) {
      if (!isDiskFull(error)) throw error
    } finally {
      database.get(`PRAGMA secure_delete = ${erasing}`)
    }
  }

  #become(state: 'held' | 'spent'): void {
    if (state === this.#state) return
    const isNews = state === 'spent' || this.isSpent
    this.#state = state
    // A journal that is emptied often is written over, and need not grow.
    this.#database.get(`PRAGMA wal_autocheckpoint = ${this.isSpent ? checkpointPages.short : checkpointPages.roomy}`)
    if (isNews) this.#onChange(this.isSpent)
  }
}
