import { deriveKey } from '../../crypto/hash.ts'
import { Database } from '../../platform/database.ts'
import { openSoundDatabase } from '../../platform/sound-database.ts'
import type { History } from '../../protocol/audit/protocol.ts'
import { Records, recordTables } from '../../protocol/audit/records.ts'
import { TokenStore, tokenTables } from '../../protocol/audit/token-store.ts'
import type { Verifier } from '../../protocol/audit/verifier.ts'
import type { OpenVault } from '../open-vault.ts'
import type { Session } from './session.ts'

const path = 'audits.db'
/** Durable, since a token that a power cut brought back would be used twice. */
const options = { migrations: [tokenTables + recordTables], durable: true }

/** Skips the integrity check, which reads the whole file. */
export const openBooks = ({ disk }: Session) => new Database(disk, path, options)

export function tokenStoreOf({ identity, random }: Session, database: Database): TokenStore {
  return new TokenStore(database, deriveKey(identity.exportSeed(), 'token store'), random)
}

export function ownHistory({ session, id }: OpenVault): History {
  const database = openBooks(session)
  try {
    return new Records(database, id).history()
  } finally {
    database.close()
  }
}

/** Runs `work` with this device as a vault's verifier. */
export async function asVerifier<T>(
  vault: OpenVault,
  signal: AbortSignal | undefined,
  work: (verifier: Verifier) => Promise<T>,
): Promise<T> {
  const { session, log } = vault
  const database = await openSoundDatabase(session.disk, path, options, (reason) =>
    vault.warn(`this device's ${path} is damaged (${reason}). It is set aside, and audits make new tokens.`),
  )
  try {
    return await work({
      place: session,
      log,
      records: new Records(database, vault.id),
      tokens: tokenStoreOf(session, database),
      pace: session.readPace,
      signal: signal ?? new AbortController().signal,
    })
  } finally {
    database.close()
  }
}
