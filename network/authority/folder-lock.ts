import { ConflictError } from '../../crypto/errors.ts'
import { isDatabaseBusy } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'

/**
 * Holds a folder for this process alone, or throws ConflictError with `whenHeld`. SQLite is Node's one way to a lock
 * that the kernel keeps, and so drops however the process ends.
 */
export function lockFolder(disk: Disk, whenHeld: string, waitMs = 300, file = 'lock'): Disposable {
  const database = disk.database(file)
  try {
    database.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE`)
  } catch (error) {
    database.close()
    throw isDatabaseBusy(error) ? new ConflictError(whenHeld) : error
  }
  return database
}
