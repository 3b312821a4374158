import { Records } from '../../../protocol/audit/records.ts'
import type { Verifier } from '../../../protocol/audit/verifier.ts'
import { openSoundBooks, tokenStoreOf } from '../../device/audit-books.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'warn'>

/** Runs `work` with this device as a vault's verifier. */
export async function asVerifier<T>(
  vault: Parts,
  signal: AbortSignal | undefined,
  work: (verifier: Verifier) => Promise<T>,
): Promise<T> {
  const { session, log } = vault
  const database = await openSoundBooks(session, vault.warn)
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
