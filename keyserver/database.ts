import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import { makeRoomToStart, reserveTable } from '../platform/reserve.ts'
import { openSoundDatabase } from '../platform/sound-database.ts'
import { lapseTable } from '../protocol/lapses.ts'
import { ledgerSums, ledgerTables } from '../protocol/log/ledger-tables.ts'

const migrations = [
  `${ledgerTables}
  CREATE TABLE slots (vault TEXT PRIMARY KEY, seq INTEGER NOT NULL, promised BLOB NOT NULL, accepted BLOB) STRICT;
  CREATE TABLE parties (party TEXT NOT NULL, vault TEXT NOT NULL, owns INTEGER NOT NULL, PRIMARY KEY (party, vault)) STRICT;
  CREATE INDEX parties_by_vault ON parties (vault);
  CREATE TABLE shares (
    vault TEXT NOT NULL, public_key BLOB NOT NULL, servers TEXT NOT NULL, share BLOB NOT NULL,
    stage TEXT NOT NULL CHECK (stage IN ('dealt', 'current', 'replaced')), PRIMARY KEY (vault, public_key)
  ) STRICT;
  CREATE TABLE accesses (
    vault TEXT NOT NULL, device TEXT NOT NULL, epoch INTEGER NOT NULL, period INTEGER NOT NULL, record BLOB NOT NULL,
    UNIQUE (vault, device, epoch, period)
  ) STRICT;`,
  `ALTER TABLE shares ADD COLUMN retained_until_ms INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE shares ADD COLUMN confirmed INTEGER NOT NULL DEFAULT 0;`,
  'ALTER TABLE shares ADD COLUMN held_for_seq INTEGER NOT NULL DEFAULT 0',
  `${reserveTable}
  ALTER TABLE shares ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE shares SET sum = row_sum(vault, public_key, servers, stage, retained_until_ms, confirmed, held_for_seq);`,
  `${ledgerSums}
  ALTER TABLE slots ADD COLUMN sum INTEGER NOT NULL DEFAULT 0;
  UPDATE slots SET sum = row_sum(vault, seq, promised, accepted);
  CREATE TABLE doubts (vault TEXT PRIMARY KEY) STRICT;
  CREATE TABLE folder_age (only INTEGER PRIMARY KEY, counter INTEGER NOT NULL) STRICT;
  CREATE TABLE set_aside (
    vault TEXT NOT NULL, seq INTEGER NOT NULL, hash BLOB NOT NULL, decided BLOB NOT NULL, until_ms INTEGER NOT NULL,
    PRIMARY KEY (vault, seq)
  ) STRICT;`,
  lapseTable,
]

export async function openDatabase({ disk, journal }: PeerSurroundings): Promise<Database> {
  await makeRoomToStart(disk)
  const next =
    'a vault that heals gives this server its log and a new share. The owner of any other runs `strew vault reshare`'
  const database = await openSoundDatabase(disk, 'keyserver.db', { migrations, durable: true }, (reason) =>
    journal.warn('the database is damaged: it is set aside, with the shares in it', { reason, next }),
  )
  // An erased share must not linger in a free page, and FAST leaves those as they were.
  database.get('PRAGMA secure_delete = ON')
  return database
}
