import * as z from 'zod'
import { peerIdSchema, segmentIdSchema, type VaultId } from '../../crypto/ids.ts'
import { count, decodeRecord, encodeRecord } from '../../crypto/record.ts'
import type { Database } from '../../platform/database.ts'
import { SummedTable } from '../../platform/summed-table.ts'

export const outlookTable =
  'CREATE TABLE outlooks (vault TEXT PRIMARY KEY, outlook BLOB NOT NULL, sum INTEGER NOT NULL) STRICT;'

const peers = z.array(peerIdSchema)

/** What this device last learned of a vault's peers, apart from its findings. */
const outlookSchema = z.object({
  /** How often the vault's key had changed. What is known of shares holds for that key alone. */
  handovers: count,
  absent: peers,
  withoutShare: peers,
  gaveWrongShare: peers,
  /** The subjects that were nearest to loss, each with the holders that answered and lacked their part. */
  weakest: z.array(z.object({ subject: z.union([segmentIdSchema, count]), flawed: peers })),
})
export type Outlook = z.infer<typeof outlookSchema>

export function noOutlook(handovers: number): Outlook {
  return { handovers, absent: [], withoutShare: [], gaveWrongShare: [], weakest: [] }
}

const tableIn = (database: Database) =>
  new SummedTable<{ vault: VaultId; outlook: Uint8Array }>(database, 'outlooks', ['vault', 'outlook'])

export function readOutlook(database: Database, vault: VaultId, handovers: number): Outlook {
  const [row] = tableIn(database).where('vault = ?', [vault])
  const kept = row ? decodeRecord(outlookSchema, row.outlook, "a vault's outlook") : noOutlook(handovers)
  return kept.handovers === handovers ? kept : { ...kept, handovers, withoutShare: [], gaveWrongShare: [] }
}

export function writeOutlook(database: Database, vault: VaultId, outlook: Outlook): void {
  tableIn(database).put({ vault, outlook: encodeRecord(outlook) })
}
