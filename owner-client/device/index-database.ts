import { Database } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'
import { ledgerSums, ledgerTables } from '../../protocol/log/ledger-tables.ts'

export const indexFile = 'index.db'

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
  `${ledgerSums}
  ALTER TABLE catalogs ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE catalogs SET sum = row_sum(vault, number, profile);
  ALTER TABLE unread ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE unread SET sum = row_sum(vault, seq, entry);
  ALTER TABLE versions ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE versions SET sum = row_sum(catalog, path, version, stored_ms, ended_ms, author, file);
  ALTER TABLE uses ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE uses SET sum = row_sum(catalog, segment, version, bytes);
  ALTER TABLE chunks ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE chunks SET sum = row_sum(catalog, segment, offset, length, hash, author);
  CREATE TABLE tallies (
    catalog INTEGER NOT NULL, segment TEXT NOT NULL, current INTEGER NOT NULL, PRIMARY KEY (catalog, segment)
  ) STRICT, WITHOUT ROWID;
  INSERT INTO tallies SELECT catalog, segment, count(*) FROM uses WHERE current GROUP BY catalog, segment;
  CREATE TABLE moves (
    catalog INTEGER NOT NULL, segment TEXT NOT NULL, moved_ms INTEGER NOT NULL, relocation BLOB NOT NULL, sum INTEGER NOT NULL
  ) STRICT;
  CREATE INDEX moves_by_segment ON moves (catalog, segment);
  CREATE TABLE set_aside (vault TEXT NOT NULL, file TEXT PRIMARY KEY) STRICT;`,
]

/** The client's index. It holds names and places but no key that decrypts a piece, and the logs can rebuild it. */
export function openIndex(disk: Pick<Disk, 'database'>, path = indexFile): Database {
  return new Database(disk, path, { migrations, durable: false })
}
