import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { openSoundDatabase } from '../../platform/sound-database.ts'

const migrations = [
  `CREATE TABLE records (
    change INTEGER PRIMARY KEY AUTOINCREMENT, user TEXT NOT NULL, kind TEXT NOT NULL, rank INTEGER NOT NULL,
    body BLOB NOT NULL, signature BLOB NOT NULL, UNIQUE (user, kind)
  ) STRICT;
  CREATE TABLE names (name TEXT NOT NULL, user TEXT NOT NULL, UNIQUE (name, user)) STRICT;
  CREATE INDEX names_by_user ON names (user);
  CREATE TABLE shares (
    user TEXT NOT NULL, key BLOB NOT NULL, name TEXT NOT NULL, serial INTEGER NOT NULL, dealt_ms INTEGER NOT NULL,
    share BLOB NOT NULL, guesses INTEGER NOT NULL DEFAULT 0, guessed_ms INTEGER NOT NULL DEFAULT 0, UNIQUE (user, key)
  ) STRICT;
  CREATE INDEX shares_by_name ON shares (name);`,
]

export async function openRecoveryDatabase({ disk, journal }: PeerSurroundings): Promise<Database> {
  const next = 'users with an escrow here run `strew recovery set` again'
  const database = await openSoundDatabase(disk, 'recovery.db', { migrations, durable: true }, (reason) =>
    journal.warn('the database is damaged: it is set aside, and accounts are copied from the others', { reason, next }),
  )
  // An erased share must not linger in a free page.
  database.get('PRAGMA secure_delete = ON')
  return database
}
