import { challengeOf } from '../../crypto/audit/tokens.ts'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { StrewError } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import type { Database } from '../../platform/database.ts'
import { SummedTable } from '../../platform/summed-table.ts'
import type { VaultState } from '../log/state.ts'
import { type Batch, batchSchema } from './batches.ts'
import { isTrusted } from './delegation.ts'

/** `seq` is the entry that brought a writer's batch, and null for a batch of the verifier's own. */
export const tokenTables = `
  CREATE TABLE batches (
    vault TEXT NOT NULL, segment TEXT NOT NULL, seq INTEGER, unspent INTEGER NOT NULL, batch BLOB NOT NULL,
    PRIMARY KEY (vault, segment)
  ) STRICT;`

export interface Token {
  challenge: Uint8Array
  /** The answers of the k source pieces. */
  sources: Uint8Array
}

interface Row {
  vault: VaultId
  segment: SegmentId
  seq: number | null
  unspent: number
  batch: Uint8Array
}

/** One verifier's tokens, encrypted on its disk. No other verifier has them. */
export class TokenStore {
  readonly #database: Database
  readonly #batches: SummedTable<Row>
  readonly #key: Uint8Array
  readonly #random: Random

  constructor(database: Database, key: Uint8Array, random: Random) {
    this.#database = database
    this.#batches = new SummedTable(database, 'batches', ['vault', 'segment', 'seq', 'unspent', 'batch'])
    this.#key = key
    this.#random = random
  }

  keep(vault: VaultId, segment: SegmentId, batch: Batch, seq?: number): void {
    const encrypted = encrypt(this.#key, 'tokens at rest', encodeRecord(batch), this.#random)
    this.#batches.put({ vault, segment, seq: seq ?? null, unspent: batch.tokens.length, batch: encrypted })
  }

  /** The next token. It is spent on the disk before it is returned, also with another process at the same database. */
  take(state: VaultState, segment: SegmentId): Token | undefined {
    const row = this.#database.transaction(() => {
      const [before] = this.#batches.where('vault = ? AND segment = ? AND unspent > 0', [state.id, segment])
      const after = before && { ...before, unspent: before.unspent - 1 }
      if (after) this.#batches.put(after)
      return after
    })
    if (!row || (row.seq !== null && !isTrusted(state, row.seq))) return undefined
    try {
      const { key, tokens } = decodeRecord(
        batchSchema,
        decrypt(this.#key, 'tokens at rest', row.batch),
        'stored tokens',
      )
      const sources = tokens[row.unspent]
      return sources && { challenge: challengeOf(key, row.unspent), sources }
    } catch (error) {
      if (error instanceof StrewError) return undefined
      throw error
    }
  }

  /** Drops the batches of the segments for which `isGone` holds. */
  forget(vault: VaultId, isGone: (segment: SegmentId) => boolean): void {
    const rows = this.#database.all<{ segment: SegmentId }>('SELECT segment FROM batches WHERE vault = ?', vault)
    this.#database.transaction(() => {
      for (const { segment } of rows.filter(({ segment }) => isGone(segment)))
        this.#database.run('DELETE FROM batches WHERE vault = ? AND segment = ?', vault, segment)
    })
  }
}
