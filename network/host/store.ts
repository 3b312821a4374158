import { DatabaseSync } from 'node:sqlite'
import { systemCodeOf } from '../../crypto/errors.ts'
import { Database, isDatabaseDamage } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'

export const storeFile = 'network.db'

const migrations = [
  `CREATE TABLE policies (network TEXT PRIMARY KEY, number INTEGER NOT NULL, body BLOB NOT NULL, signature BLOB NOT NULL);
   CREATE TABLE announcements (
     network TEXT NOT NULL, peer TEXT NOT NULL, issued_ms INTEGER NOT NULL, body BLOB NOT NULL, signature BLOB NOT NULL,
     PRIMARY KEY (network, peer)
   );
   CREATE TABLE provider_records (key TEXT PRIMARY KEY, provider TEXT NOT NULL, value BLOB NOT NULL) WITHOUT ROWID;
   CREATE INDEX records_by_provider ON provider_records (provider);
   CREATE TABLE topics (topic TEXT PRIMARY KEY, due_ms INTEGER NOT NULL) WITHOUT ROWID;
   CREATE INDEX topics_by_due ON topics (due_ms);`,
]

/** What a host remembers. Several processes may have it open at once. */
export function openStore(disk: Disk | undefined): Database {
  const place = disk ?? { database: () => new DatabaseSync(':memory:') }
  return new Database(place, storeFile, { migrations, durable: false })
}

/** All of it can be learnt from the network again, so a damaged file is replaced. */
export async function openOrReplaceStore(disk: Disk | undefined): Promise<Database> {
  let store: Database | undefined
  try {
    store = openStore(disk)
    for (const table of ['policies', 'announcements']) store.get(`SELECT sum(length(hex(body))) FROM ${table}`)
    return store
  } catch (error) {
    store?.close()
    if (!disk || !isDatabaseDamage(error)) throw error
  }
  for (const suffix of ['-wal', '-shm', '']) await disk.remove(storeFile + suffix)
  return openStore(disk)
}

/** For writes that only save work later. A full disk must not stop a host, and one that has stopped needs none. */
export function writeIfPossible(write: () => void): void {
  try {
    write()
  } catch (error) {
    if (!['ERR_SQLITE_ERROR', 'ERR_INVALID_STATE'].includes(systemCodeOf(error) ?? '')) throw error
  }
}
