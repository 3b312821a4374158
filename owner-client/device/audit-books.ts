import { deriveKey } from '../../crypto/hash.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { Database } from '../../platform/database.ts'
import { openSoundDatabase } from '../../platform/sound-database.ts'
import { Records, recordTables } from '../../protocol/audit/records.ts'
import { verifierSums } from '../../protocol/audit/tables.ts'
import { TokenStore, tokenTables } from '../../protocol/audit/token-store.ts'
import { outlookTable } from './outlook.ts'
import type { Session } from './session.ts'

const path = 'audits.db'
/** Durable, since a token that a power cut brought back would be used twice. */
const options = { migrations: [tokenTables + recordTables, verifierSums, outlookTable], durable: true }

/** Skips the integrity check, which reads the whole file. */
export const openBooks = ({ disk }: Pick<Session, 'disk'>) => new Database(disk, path, options)

export function tokenStoreOf(
  { identity, random }: Pick<Session, 'identity' | 'random'>,
  database: Database,
): TokenStore {
  return new TokenStore(database, deriveKey(identity.exportSeed(), 'token store'), random)
}

export const hasBooks = async ({ disk }: Pick<Session, 'disk'>) => (await disk.list('.')).includes(path)

export function withOwnRecords<T>(session: Pick<Session, 'disk'>, id: VaultId, use: (records: Records) => T): T {
  const database = openBooks(session)
  try {
    return use(new Records(database, id))
  } finally {
    database.close()
  }
}

/** For an audit, which reads much of the file anyway. A damaged file is set aside. */
export function openSoundBooks({ disk }: Pick<Session, 'disk'>, warn: (message: string) => void): Promise<Database> {
  return openSoundDatabase(disk, path, options, (reason) =>
    warn(`this device's ${path} is damaged (${reason}). It is set aside, and audits make new tokens.`),
  )
}
