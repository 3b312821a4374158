import * as z from 'zod'
import { ConflictError, DamagedError, NotFoundError, present } from '../../crypto/errors.ts'
import { type PeerId, peerIdSchema, type UserId } from '../../crypto/ids.ts'
import { count, decodeRecord, digest, encodeRecord } from '../../crypto/record.ts'
import type { Signed } from '../../crypto/signature.ts'
import { Database, isDatabaseDamage } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'
import { labelSchema } from '../membership/certificate.ts'
import { openPolicy, type Policy } from '../membership/policy.ts'
import { roles } from '../transport.ts'
import { checkInSchema } from './messages.ts'

export const registryFile = 'authority.db'

// `tokens` is the released name of the table of enrolment vouchers.
const migrations = [
  `CREATE TABLE authority (one INTEGER PRIMARY KEY CHECK (one = 1), public_key BLOB NOT NULL, locked_key BLOB NOT NULL);
   CREATE TABLE policies (number INTEGER PRIMARY KEY, body BLOB NOT NULL, signature BLOB NOT NULL);
   CREATE TABLE tokens (id BLOB PRIMARY KEY, name TEXT NOT NULL, place BLOB NOT NULL, expires_at_ms INTEGER NOT NULL,
     used_by TEXT);
   CREATE TABLE peers (id TEXT PRIMARY KEY, record BLOB NOT NULL);
   CREATE TABLE redemptions (invitation BLOB PRIMARY KEY, user TEXT NOT NULL, at_ms INTEGER NOT NULL);`,
]

/** What the operator decides about a peer before it enrols. */
export const placeSchema = z.object({
  name: labelSchema,
  roles: z.array(z.enum(roles)).min(1).max(roles.length),
  zone: labelSchema,
})
export type Place = z.infer<typeof placeSchema>

const enrolledSchema = z.object({
  ...placeSchema.shape,
  ...checkInSchema.shape,
  id: peerIdSchema,
  /** Names the TPM's endorsement key. */
  tpm: digest,
  vendor: z.string(),
  expiresAtMs: count,
  seenAtMs: count,
})
export type EnrolledPeer = z.infer<typeof enrolledSchema>

/** All that the authority remembers. Reading it needs no passphrase, and commands share it with a running server. */
export class Registry {
  readonly #database: Database

  constructor(disk: Disk) {
    try {
      this.#database = new Database(disk, registryFile, { migrations, durable: true })
    } catch (error) {
      if (!isDatabaseDamage(error)) throw error
      throw new DamagedError(`${error.message}\nIt holds the authority's key, so restore it from a backup.`)
    }
  }

  transaction<T>(work: () => T): T {
    return this.#database.transaction(work)
  }

  get founded(): boolean {
    return this.#database.get('SELECT one FROM authority') !== undefined
  }

  found(publicKey: Uint8Array, lockedKey: Uint8Array, firstPolicy: Signed): void {
    this.transaction(() => {
      if (this.founded) throw new ConflictError('this folder already holds an authority')
      this.#database.run('INSERT INTO authority VALUES (1, ?, ?)', publicKey, lockedKey)
      this.addPolicy(firstPolicy)
    })
  }

  keys(): { publicKey: Uint8Array; lockedKey: Uint8Array } {
    const keys = this.#database.get<{ publicKey: Uint8Array; lockedKey: Uint8Array }>(
      'SELECT public_key AS publicKey, locked_key AS lockedKey FROM authority',
    )
    if (!keys) throw new NotFoundError('this folder holds no authority. Run `strew authority init`.')
    return keys
  }

  /** The signature is checked on every read, so that an edit to the database is never signed into the next policy. */
  policy(): { policy: Policy; signed: Signed } {
    const { publicKey } = this.keys()
    const row = this.#database.get<Signed>('SELECT body, signature FROM policies ORDER BY number DESC LIMIT 1')
    const signed = { ...present(row, 'the first policy') }
    return { policy: openPolicy(signed, publicKey), signed }
  }

  addPolicy(signed: Signed): void {
    const { number } = openPolicy(signed, this.keys().publicKey)
    this.#database.run('INSERT OR IGNORE INTO policies VALUES (?, ?, ?)', number, signed.body, signed.signature)
  }

  addVoucher(id: Uint8Array, place: Place, expiresAtMs: number): void {
    this.#database.run('INSERT INTO tokens VALUES (?, ?, ?, ?, NULL)', id, place.name, encodeRecord(place), expiresAtMs)
  }

  voucher(id: Uint8Array): { place: Place; expiresAtMs: number; used: boolean } | undefined {
    const row = this.#database.get<{ place: Uint8Array; expires_at_ms: number; used_by: string | null }>(
      'SELECT place, expires_at_ms, used_by FROM tokens WHERE id = ?',
      id,
    )
    if (!row) return undefined
    const place = decodeRecord(placeSchema, row.place, 'a stored token')
    return { place, expiresAtMs: row.expires_at_ms, used: row.used_by !== null }
  }

  spendVoucher(id: Uint8Array, peer: PeerId): void {
    this.#database.run('UPDATE tokens SET used_by = ? WHERE id = ?', peer, id)
  }

  /** Returns how many unused vouchers there were for the name. */
  withdrawVouchers(name: string): number {
    return this.#database.run('DELETE FROM tokens WHERE name = ? AND used_by IS NULL', name)
  }

  savePeer(peer: EnrolledPeer): void {
    const upsert = 'INSERT INTO peers VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET record = excluded.record'
    this.#database.run(upsert, peer.id, encodeRecord(peer))
  }

  /** The peers that are enrolled and not revoked, oldest first. */
  peers(): EnrolledPeer[] {
    const revoked = new Set(this.policy().policy.revokedPeers)
    return this.#database
      .all<{ record: Uint8Array }>('SELECT record FROM peers ORDER BY rowid')
      .map(({ record }) => decodeRecord(enrolledSchema, record, 'a stored peer'))
      .filter(({ id }) => !revoked.has(id))
  }

  /** Gives the invitation to `user` unless somebody has it, and returns who has it. */
  claimInvitation(invitation: Uint8Array, user: UserId, nowMs: number): UserId {
    this.#database.run('INSERT OR IGNORE INTO redemptions VALUES (?, ?, ?)', invitation, user, nowMs)
    const claim = this.#database.get<{ user: UserId }>('SELECT user FROM redemptions WHERE invitation = ?', invitation)
    return present(claim).user
  }

  users(): { user: UserId; admittedAtMs: number }[] {
    return this.#database.all('SELECT user, min(at_ms) AS admittedAtMs FROM redemptions GROUP BY user ORDER BY 2')
  }

  [Symbol.dispose](): void {
    this.#database.close()
  }
}
