import { Database } from '../../network/database.ts'
import type { Disk } from '../../network/disk.ts'
import { ledgerTables } from '../../network/log/ledger.ts'

const migrations = [
  `${ledgerTables}
  CREATE TABLE pieces (
    vault TEXT NOT NULL, segment TEXT NOT NULL, point INTEGER NOT NULL,
    epoch INTEGER NOT NULL, k INTEGER NOT NULL, size INTEGER NOT NULL, root BLOB NOT NULL,
    revision INTEGER NOT NULL, bytes INTEGER NOT NULL, payer TEXT NOT NULL, stored_ms INTEGER NOT NULL,
    fate TEXT NOT NULL CHECK (fate IN ('unlogged', 'logged', 'doomed')),
    PRIMARY KEY (vault, segment, point)
  ) STRICT;
  CREATE INDEX pieces_not_logged ON pieces (vault, fate) WHERE fate != 'logged';
  CREATE TABLE codewords (
    vault TEXT NOT NULL, capsule BLOB NOT NULL, epoch INTEGER NOT NULL, claim BLOB NOT NULL, codeword BLOB NOT NULL,
    PRIMARY KEY (vault, capsule)
  ) STRICT;`,
]

export function openDatabase(disk: Disk): Database {
  return new Database(disk, 'storage.db', { migrations, durable: true })
}
