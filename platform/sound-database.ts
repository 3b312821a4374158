import { DamagedError, messageOf, systemCodeOf } from '../crypto/errors.ts'
import { Database, type DatabaseOptions, isDatabaseDamage } from './database.ts'
import type { Disk } from './disk.ts'

/** For a database that can be rebuilt. One that is damaged becomes `PATH.damaged`, and an empty one takes its place. */
export async function openSoundDatabase(
  disk: Disk,
  path: string,
  options: DatabaseOptions,
  onDamage: (reason: string) => void,
): Promise<Database> {
  let database: Database | undefined
  try {
    database = new Database(disk, path, options)
    const verdict = database.get<{ integrity_check: string }>('PRAGMA integrity_check(1)')?.integrity_check
    if (verdict !== 'ok') throw new DamagedError(`its integrity check says: ${verdict?.replace(/\s+/g, ' ')}`)
    return database
  } catch (error) {
    database?.close()
    if (!(error instanceof DamagedError || isDatabaseDamage(error))) throw error
    onDamage(messageOf(error))
  }
  await setAside(disk, path)
  return new Database(disk, path, options)
}

/** Renames a database that is not open to `PATH.damaged`. */
export async function setAside(disk: Disk, path: string): Promise<void> {
  // The journal goes first: SQLite would apply it to the new database.
  await disk.remove(`${path}-shm`)
  for (const suffix of ['-wal', '']) {
    await disk.publish(path + suffix, `${path}.damaged${suffix}`).catch((error: unknown) => {
      // Another process, or a disk that watches for damage, may have set it aside already.
      if (systemCodeOf(error) !== 'ENOENT') throw error
    })
  }
}
