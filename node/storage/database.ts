import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { makeRoomToStart, reserveTable } from '../../platform/reserve.ts'
import { openSoundDatabase } from '../../platform/sound-database.ts'
import { ledgerSums, ledgerTables } from '../../protocol/log/ledger-tables.ts'

const migrations = [
  `${ledgerTables}
  CREATE TABLE pieces (
    vault TEXT NOT NULL, segment TEXT NOT NULL, point INTEGER NOT NULL,
    epoch INTEGER NOT NULL, k INTEGER NOT NULL, size INTEGER NOT NULL, root BLOB NOT NULL,
    revision INTEGER NOT NULL, bytes INTEGER NOT NULL, payer TEXT NOT NULL, stored_ms INTEGER NOT NULL,
    fate TEXT NOT NULL CHECK (fate IN ('unlogged', 'logged', 'doomed')), damaged INTEGER NOT NULL,
    PRIMARY KEY (vault, segment, point)
  ) STRICT;
  CREATE INDEX pieces_not_logged ON pieces (vault, fate) WHERE fate != 'logged';
  CREATE INDEX pieces_damaged ON pieces (vault) WHERE damaged;
  CREATE TABLE orphans (vault TEXT NOT NULL, file TEXT NOT NULL, found_ms INTEGER NOT NULL, PRIMARY KEY (vault, file)) STRICT;
  CREATE TABLE scrub (only INTEGER PRIMARY KEY, vault TEXT NOT NULL, segment TEXT NOT NULL, point INTEGER NOT NULL) STRICT;
  CREATE TABLE tag_keys (id BLOB PRIMARY KEY, key BLOB NOT NULL) STRICT;
  CREATE TABLE tags (
    vault TEXT NOT NULL, segment TEXT NOT NULL, point INTEGER NOT NULL, key BLOB NOT NULL, tags BLOB NOT NULL,
    PRIMARY KEY (vault, segment, point, key),
    FOREIGN KEY (vault, segment, point) REFERENCES pieces ON DELETE CASCADE
  ) STRICT;
  CREATE TABLE codewords (
    vault TEXT NOT NULL, capsule BLOB NOT NULL, epoch INTEGER NOT NULL, claim BLOB NOT NULL, codeword BLOB NOT NULL,
    sender TEXT NOT NULL, PRIMARY KEY (vault, capsule)
  ) STRICT;`,
  `${reserveTable}
  DROP TABLE orphans;
  ALTER TABLE pieces ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE pieces SET sum = row_sum(
    point + 0.0, epoch + 0.0, k + 0.0, size + 0.0, revision + 0.0, bytes + 0.0, stored_ms + 0.0, damaged + 0.0,
    vault, segment, root, payer, fate
  );`,
  ledgerSums,
]

export async function openDatabase({ disk, journal }: PeerSurroundings): Promise<Database> {
  await makeRoomToStart(disk)
  return openSoundDatabase(disk, 'storage.db', { migrations, durable: true }, (reason) =>
    journal.warn('the database is damaged: it is set aside, and is rebuilt from the other peers', { reason }),
  )
}
