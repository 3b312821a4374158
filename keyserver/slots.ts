import { z } from 'zod'
import { UnavailableError } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../crypto/record.ts'
import type { Database } from '../platform/database.ts'
import { rowSum } from '../platform/row-sum.ts'
import { type Ballot, ballotSchema } from '../protocol/log/ballots.ts'
import { findRot } from '../protocol/log/ledger-tables.ts'
import { type SlotState, slotStateSchema } from '../protocol/log/protocol.ts'
import type { VaultState } from '../protocol/log/state.ts'

/** `recalled` marks an entry that this server took on another's word, and did not hold against its own clock. */
const acceptedSchema = slotStateSchema.shape.accepted.unwrap().extend({ recalled: z.boolean().optional() })

interface Slot extends SlotState {
  accepted?: z.infer<typeof acceptedSchema> | undefined
}

interface Row {
  seq: number
  promised: Uint8Array
  accepted: Uint8Array | null
  sum: number
}

/**
 * What this server has promised and accepted for the slot after each log's head. Paxos is safe only while it remembers
 * that, so a vault for which it may not is in doubt until the other servers have filled the gap.
 */
export class Slots {
  readonly #database: Database
  /** So that a row which goes missing is missed. */
  readonly #filled = new Map<VaultId, number>()

  constructor(database: Database) {
    this.#database = database
    for (const vault of findRot(database, { name: 'slots', vaultColumn: 'vault', summed: 'seq, promised, accepted' }))
      this.#lose(vault)
    for (const { vault, seq } of database.all<{ vault: VaultId; seq: number }>('SELECT vault, seq FROM slots'))
      this.#filled.set(vault, seq)
  }

  #row({ id, head }: VaultState): Row | undefined {
    const row = this.#database.get<Row>('SELECT seq, promised, accepted, sum FROM slots WHERE vault = ?', id)
    if (row ? row.sum === rowSum(id, row.seq, row.promised, row.accepted) : this.#filled.get(id) !== head.seq + 1)
      return row
    this.#lose(id)
    throw new UnavailableError('its last promise is damaged on its disk, so it must hear from the other key servers')
  }

  of(state: VaultState): Slot {
    const row = this.#row(state)
    if (!row) return {}
    const accepted = row.accepted ? decodeRecord(acceptedSchema, row.accepted, 'a stored accept') : undefined
    return { promised: decodeRecord(ballotSchema, row.promised, 'a stored promise'), accepted }
  }

  hasAccepted(state: VaultState): boolean {
    return Boolean(this.#row(state)?.accepted)
  }

  /** It is on the disk when this returns. */
  save({ id, head }: VaultState, promised: Ballot, accepted: Slot['accepted']): void {
    const values = [id, head.seq + 1, encodeRecord(promised), accepted ? encodeRecord(accepted) : null]
    this.#database.run('INSERT OR REPLACE INTO slots VALUES (?, ?, ?, ?, ?)', ...values, rowSum(...values))
    this.#filled.set(id, head.seq + 1)
  }

  /** For when the log has moved. */
  clear(vault: VaultId): void {
    this.#database.run('DELETE FROM slots WHERE vault = ?', vault)
    this.#filled.delete(vault)
  }

  #lose(vault: VaultId): void {
    this.#database.transaction(() => {
      this.doubt(vault)
      this.clear(vault)
    })
  }

  doubt(vault: VaultId): void {
    this.#database.run('INSERT OR IGNORE INTO doubts VALUES (?)', vault)
  }

  isInDoubt(vault: VaultId): boolean {
    return this.#database.get('SELECT 1 FROM doubts WHERE vault = ?', vault) !== undefined
  }

  endDoubt(vault: VaultId): void {
    if (this.isInDoubt(vault)) this.#database.run('DELETE FROM doubts WHERE vault = ?', vault)
  }
}
