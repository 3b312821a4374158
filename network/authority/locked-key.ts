import { argon2 } from 'node:crypto'
import { promisify } from 'node:util'
import * as z from 'zod'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { DamagedError, DeniedError } from '../../crypto/errors.ts'
import type { Random } from '../../crypto/random.ts'
import { bytesOf, bytesUpTo, decodeRecord, encodeRecord } from '../../crypto/record.ts'

const saltBytes = 16
const label = 'authority key at rest'

const costSchema = z.object({
  memoryKiB: z
    .int()
    .min(64)
    .max(2 ** 21),
  passes: z.int().min(1).max(16),
  lanes: z.int().min(1).max(8),
})
export type Cost = z.infer<typeof costSchema>

/** Four times the memory of RFC 9106's second recommended option. */
export const passphraseCost: Cost = { memoryKiB: 2 ** 18, passes: 3, lanes: 4 }
/** For a passphrase of 256 random bits, which no cost makes harder to guess. */
export const randomPassphraseCost: Cost = { memoryKiB: 64, passes: 1, lanes: 1 }

const lockedSchema = z.object({ cost: costSchema, salt: bytesOf(saltBytes), seed: bytesUpTo(256) })

function stretch(passphrase: string, salt: Uint8Array, { memoryKiB, passes, lanes }: Cost): Promise<Uint8Array> {
  // One passphrase is typed with composed accents on one keyboard and with decomposed ones on another.
  const message = passphrase.normalize('NFKC')
  const parameters = { message, nonce: salt, memory: memoryKiB, passes, parallelism: lanes, tagLength: 32 }
  return promisify(argon2)('argon2id', parameters)
}

export async function lockSeed(seed: Uint8Array, passphrase: string, cost: Cost, random: Random): Promise<Uint8Array> {
  const salt = random(saltBytes)
  return encodeRecord({ cost, salt, seed: encrypt(await stretch(passphrase, salt, cost), label, seed, random) })
}

export async function unlockSeed(locked: Uint8Array, passphrase: string): Promise<Uint8Array> {
  const { cost, salt, seed } = decodeRecord(lockedSchema, locked, "the authority's key")
  try {
    return decrypt(await stretch(passphrase, salt, cost), label, seed)
  } catch (error) {
    throw error instanceof DamagedError ? new DeniedError("the passphrase does not open the authority's key") : error
  }
}
