import { StrewError } from '../../../crypto/errors.ts'
import { signedSchema } from '../../../crypto/signature.ts'
import type { Database } from '../../../platform/database.ts'
import { networkIdOf } from '../../membership/network-card.ts'
import { writeIfPossible } from '../store.ts'
import { type Announced, openAnnouncement } from './announcement.ts'

const maxLoaded = 512

export function unlessMalformed<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (error instanceof StrewError) return undefined
    throw error
  }
}

/** The newest first. Each is checked again, and a row that has rotted is deleted, or it could shut out its successor. */
export function storedAnnouncements(store: Database, authorityKey: Uint8Array, limit = maxLoaded): Announced[] {
  const rows = store.all<{ row: number; peer: unknown; issuedMs: unknown }>(
    `SELECT rowid AS row, peer, CAST(issued_ms AS REAL) AS issuedMs, body, signature FROM announcements
     WHERE network = ? ORDER BY issued_ms DESC LIMIT ?`,
    networkIdOf(authorityKey),
    limit,
  )
  return rows.flatMap((row) => {
    const signed = signedSchema.safeParse(row).data
    const announced = signed && unlessMalformed(() => openAnnouncement(signed, authorityKey))
    if (announced && announced.id === row.peer && announced.issuedAtMs === row.issuedMs) return [announced]
    writeIfPossible(() => store.run('DELETE FROM announcements WHERE rowid = ?', row.row))
    return []
  })
}
