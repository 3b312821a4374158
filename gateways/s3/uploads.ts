import * as z from 'zod'
import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { count, decodeRecord, encodeRecord } from '../../crypto/record.ts'
import type { VaultId } from '../../owner-client/index.ts'
import { extentSchema } from '../../owner-client/index.ts'
import { Database } from '../../platform/database.ts'
import { Turns } from '../../platform/turns.ts'
import type { Place } from '../place.ts'
import { algorithms, checksumSchema, checksumTypes } from './checksums.ts'
import { S3Error } from './errors.ts'
import { labelsSchema, maxParts } from './object.ts'

const databaseFile = 'gateway/uploads.sqlite'
const maxOpenUploads = 10_000
/** An upload that gets no part for this long is dropped, so that a client which died does not hold space for ever. */
const maxIdleMs = 7 * 86_400_000
/** A client that lost the answer to CompleteMultipartUpload can ask again for this long. */
const rememberedMs = 3_600_000

const migrations = [
  `CREATE TABLE uploads (
     id TEXT PRIMARY KEY, vault TEXT NOT NULL, key TEXT NOT NULL, plan BLOB NOT NULL, outcome BLOB,
     started_ms INTEGER NOT NULL, renewed_ms INTEGER NOT NULL, expires_ms INTEGER NOT NULL
   ) STRICT;
   CREATE INDEX open_uploads ON uploads (vault, key, id) WHERE outcome IS NULL;
   CREATE TABLE parts (
     upload TEXT NOT NULL REFERENCES uploads ON DELETE CASCADE, number INTEGER NOT NULL, part BLOB NOT NULL,
     PRIMARY KEY (upload, number)
   ) STRICT`,
]

const planSchema = labelsSchema.extend({
  checksum: z.object({ algorithm: z.enum(algorithms), type: z.enum(checksumTypes) }).optional(),
})
export type UploadPlan = z.infer<typeof planSchema>

const outcomeSchema = z.object({ etag: z.string(), version: count, checksum: checksumSchema.optional() })
export type Outcome = z.infer<typeof outcomeSchema>

const partSchema = z.object({
  number: count,
  size: count,
  etag: z.string(),
  checksum: checksumSchema.optional(),
  storedMs: count,
  content: z.array(extentSchema).readonly(),
})
export type Part = z.infer<typeof partSchema>

export interface MultipartUpload {
  id: string
  plan: UploadPlan
  /** Set once it is complete. */
  outcome: Outcome | undefined
}

export const noSuchUpload = (UploadId: string) =>
  new S3Error('NoSuchUpload', 'There is no such upload. It may have been completed or aborted.', { UploadId })

/** The multipart uploads in progress. Their bytes are on the peers already, and this holds only where. */
export class Uploads implements Disposable {
  /** Completing and aborting one upload exclude each other. */
  readonly turns = new Turns<string>()
  readonly #place: Place
  readonly #database: Database

  constructor(place: Place) {
    this.#place = place
    this.#database = new Database(place.disk, databaseFile, { migrations, durable: true })
  }

  #now(): number {
    return Math.floor(this.#place.clock.now())
  }

  /** IDs sort by time, which is the order that S3 lists a key's uploads in. */
  create(vault: VaultId, key: string, plan: UploadPlan): string {
    const open = this.#database.get<{ n: number }>('SELECT count(*) AS n FROM uploads WHERE outcome IS NULL')
    if (present(open).n >= maxOpenUploads) {
      throw new S3Error('SlowDown', `${maxOpenUploads} multipart uploads are open. Complete or abort some.`)
    }
    const nowMs = this.#now()
    const id = nowMs.toString(16).padStart(12, '0') + toHex(this.#place.random(16))
    const sql = 'INSERT INTO uploads VALUES (?, ?, ?, ?, NULL, ?, ?, ?)'
    this.#database.run(sql, id, vault, key, encodeRecord(plan), nowMs, nowMs, nowMs + maxIdleMs)
    return id
  }

  find(vault: VaultId, key: string, id: string): MultipartUpload {
    const sql = 'SELECT plan, outcome FROM uploads WHERE id = ? AND vault = ? AND key = ?'
    const row = this.#database.get<{ plan: Uint8Array; outcome: Uint8Array | null }>(sql, id, vault, key)
    if (!row) throw noSuchUpload(id)
    const outcome = row.outcome ? decodeRecord(outcomeSchema, row.outcome, 'a completed upload') : undefined
    return { id, plan: decodeRecord(planSchema, row.plan, 'a multipart upload'), outcome }
  }

  findOpen(vault: VaultId, key: string, id: string): MultipartUpload {
    const upload = this.find(vault, key, id)
    if (upload.outcome) throw noSuchUpload(id)
    return upload
  }

  /** In the byte order of their keys, after a key or after one upload of it. */
  list(vault: VaultId, afterKey: string, afterId: string | undefined) {
    const sql = `SELECT id, key, started_ms AS startedMs FROM uploads
      WHERE vault = ?1 AND outcome IS NULL AND (key > ?2 OR key = ?2 AND id > ?3) ORDER BY key, id`
    return this.#database.all<{ id: string; key: string; startedMs: number }>(sql, vault, afterKey, afterId ?? null)
  }

  /** Replaces any part of that number. */
  addPart(id: string, staged: Omit<Part, 'storedMs'>): Part {
    const part = { ...staged, storedMs: this.#now() }
    this.#database.transaction(() => {
      const touch = 'UPDATE uploads SET expires_ms = ? WHERE id = ? AND outcome IS NULL'
      if (!this.#database.run(touch, part.storedMs + maxIdleMs, id)) throw noSuchUpload(id)
      this.#database.run('INSERT OR REPLACE INTO parts VALUES (?, ?, ?)', id, part.number, encodeRecord(part))
    })
    return part
  }

  parts(id: string, after = 0, most = maxParts): Part[] {
    const sql = 'SELECT part FROM parts WHERE upload = ? AND number > ? ORDER BY number LIMIT ?'
    const rows = this.#database.all<{ part: Uint8Array }>(sql, id, after, most)
    return rows.map(({ part }) => decodeRecord(partSchema, part, 'a part of a multipart upload'))
  }

  complete(id: string, outcome: Outcome): void {
    this.#database.transaction(() => {
      const sql = 'UPDATE uploads SET outcome = ?, expires_ms = ? WHERE id = ?'
      this.#database.run(sql, encodeRecord(outcome), this.#now() + rememberedMs, id)
      this.#database.run('DELETE FROM parts WHERE upload = ?', id)
    })
  }

  /** The parts' leases then run out, and the peers free their space. */
  abort(id: string): void {
    this.#database.run('DELETE FROM uploads WHERE id = ?', id)
  }

  dropExpired(): void {
    this.#database.run('DELETE FROM uploads WHERE expires_ms <= ?', this.#now())
  }

  renewedBefore(timeMs: number): { id: string; vault: VaultId }[] {
    return this.#database.all('SELECT id, vault FROM uploads WHERE outcome IS NULL AND renewed_ms <= ?', timeMs)
  }

  noteRenewed(id: string): void {
    this.#database.run('UPDATE uploads SET renewed_ms = ? WHERE id = ?', this.#now(), id)
  }

  [Symbol.dispose](): void {
    this.#database.close()
  }
}
