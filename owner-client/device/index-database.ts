import { DatabaseSync } from 'node:sqlite'
import { Database } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'
import { ledgerTables } from '../../protocol/log/ledger.ts'

export const indexFile = 'index.db'

/** For a database that lasts only while it is open. SQLite spills it to a private temporary file if it grows. */
export const scratchDisk: Pick<Disk, 'database'> = { database: () => new DatabaseSync('') }

// Paths are BLOBs, so that they sort as bytes and `prefix ‖ FF` bounds all that starts with a prefix.
const migrations = [
  `${ledgerTables}
  CREATE TABLE catalogs (number INTEGER PRIMARY KEY, vault TEXT NOT NULL UNIQUE, profile BLOB, files INTEGER NOT NULL DEFAULT 0) STRICT;
  CREATE TABLE unread (vault TEXT NOT NULL, seq INTEGER NOT NULL, entry BLOB NOT NULL, PRIMARY KEY (vault, seq)) STRICT;
  CREATE TABLE versions (
    id INTEGER PRIMARY KEY, catalog INTEGER NOT NULL, path BLOB NOT NULL, version INTEGER NOT NULL,
    stored_ms INTEGER NOT NULL, ended_ms INTEGER, author TEXT NOT NULL, file BLOB, UNIQUE (catalog, path, version)
  ) STRICT;
  CREATE UNIQUE INDEX current_versions ON versions (catalog, path) WHERE ended_ms IS NULL;
  CREATE TABLE uses (
    catalog INTEGER NOT NULL, segment TEXT NOT NULL, version INTEGER NOT NULL, bytes INTEGER NOT NULL,
    current INTEGER NOT NULL, PRIMARY KEY (catalog, segment, version)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX uses_by_version ON uses (version);
  CREATE TABLE chunks (
    catalog INTEGER NOT NULL, segment TEXT NOT NULL, offset INTEGER NOT NULL, length INTEGER NOT NULL,
    hash BLOB NOT NULL, author TEXT NOT NULL, PRIMARY KEY (catalog, segment, offset)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX chunks_by_hash ON chunks (catalog, hash);`,
]

/** The client's index. It holds names and places but no key that decrypts a piece, and the logs can rebuild it. */
export function openIndex(disk: Pick<Disk, 'database'>): Database {
  return new Database(disk, indexFile, { migrations, durable: false })
}
