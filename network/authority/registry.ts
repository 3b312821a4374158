import * as z from 'zod'
import { publicAreaSchema } from '../../crypto/attestation/evidence.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError, DamagedError, DeniedError, InvalidError, NotFoundError } from '../../crypto/errors.ts'
import { type PeerId, peerIdSchema, type UserId } from '../../crypto/ids.ts'
import { count, decodeRecord, digest, encodeRecord, validate } from '../../crypto/record.ts'
import { type Signed, signedSchema } from '../../crypto/signature.ts'
import { Database, isDatabaseDamage } from '../../platform/database.ts'
import type { Disk } from '../../platform/disk.ts'
import { rowSum } from '../../platform/row-sum.ts'
import { writeIfPossible } from '../host/store.ts'
import { allRolesOf, reissuedIn } from '../membership/added-roles.ts'
import { labelSchema, type PeerCertificate } from '../membership/certificate.ts'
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
  `ALTER TABLE authority ADD COLUMN code_shown INTEGER NOT NULL DEFAULT 0;
   ALTER TABLE authority ADD COLUMN sum INTEGER;
   ALTER TABLE tokens ADD COLUMN sum INTEGER;
   ALTER TABLE peers ADD COLUMN sum INTEGER;
   ALTER TABLE redemptions ADD COLUMN sum INTEGER;
   UPDATE authority SET sum = row_sum(public_key, locked_key);
   UPDATE tokens SET sum = row_sum(id, name, place, expires_at_ms, used_by);
   UPDATE peers SET sum = row_sum(id, record);
   UPDATE redemptions SET sum = row_sum(invitation, user, at_ms);`,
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
  /** Names the TPM's endorsement key. A peer that is known only from its certificate has none until it renews. */
  tpm: digest.optional(),
  attestationKey: publicAreaSchema.optional(),
  vendor: z.string(),
  expiresAtMs: count,
  seenAtMs: count,
})
export type EnrolledPeer = z.infer<typeof enrolledSchema>

export const damagedRegistry = (what: string) =>
  new DamagedError(`${what}\nRun \`strew authority recover\` with the authority's recovery code, or restore a backup.`)

const soundToken = 'sum IS row_sum(id, name, place, expires_at_ms, used_by)'
const soundPeer = 'sum IS row_sum(id, record)'
const soundRedemption = 'sum IS row_sum(invitation, user, at_ms)'

/** All that the authority remembers. Reading it needs no passphrase, and commands share it with a running server. */
export class Registry {
  readonly #database: Database

  constructor(disk: Disk) {
    try {
      this.#database = new Database(disk, registryFile, { migrations, durable: true })
    } catch (error) {
      if (!isDatabaseDamage(error)) throw error
      throw damagedRegistry(error.message)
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
      this.#database.run(
        'INSERT INTO authority VALUES (1, ?, ?, 0, ?)',
        publicKey,
        lockedKey,
        rowSum(publicKey, lockedKey),
      )
      this.addPolicy(firstPolicy)
    })
  }

  /** DamagedError if SQLite finds fault with the file, as it does with an index that has rotted. */
  checkStructure(): void {
    const verdict = this.#database.get<{ integrity_check: string }>('PRAGMA integrity_check(1)')?.integrity_check
    if (verdict !== 'ok') throw damagedRegistry(`${registryFile} is damaged: ${verdict}`)
  }

  keys(): { publicKey: Uint8Array; lockedKey: Uint8Array } {
    const keys = this.#database.get<{ publicKey: Uint8Array; lockedKey: Uint8Array; sound: number }>(
      `SELECT public_key AS publicKey, locked_key AS lockedKey, sum IS row_sum(public_key, locked_key) AS sound
       FROM authority`,
    )
    if (!keys) throw new NotFoundError('this folder holds no authority. Run `strew authority init`.')
    if (!keys.sound) throw damagedRegistry(`the authority's key in ${registryFile} is damaged`)
    return keys
  }

  relock(lockedKey: Uint8Array): void {
    this.#database.run(
      'UPDATE authority SET locked_key = ?, sum = ?',
      lockedKey,
      rowSum(this.keys().publicKey, lockedKey),
    )
  }

  /** Whether the operator has been given the recovery code. It decides only whether they are reminded. */
  get codeShown(): boolean {
    return this.#database.get('SELECT one FROM authority WHERE code_shown = 1') !== undefined
  }

  markCodeShown(): void {
    this.#database.run('UPDATE authority SET code_shown = 1')
  }

  /** Undefined for a row that is not the authority's own policy under its own number. */
  #openPolicy(row: { number: number } | undefined): { policy: Policy; signed: Signed } | undefined {
    const { publicKey } = this.keys()
    try {
      const signed = validate(signedSchema, row, 'the stored policy')
      const policy = openPolicy(signed, publicKey)
      return policy.number === row?.number ? { policy, signed } : undefined
    } catch (error) {
      if (error instanceof DeniedError || error instanceof InvalidError) return undefined
      throw error
    }
  }

  /** The signature is checked on every read, so that an edit to the database is never signed into the next policy. */
  policy(): { policy: Policy; signed: Signed } {
    const newest = this.#openPolicy(this.#database.get('SELECT * FROM policies ORDER BY number DESC LIMIT 1'))
    if (!newest) throw damagedRegistry(`the policy in ${registryFile} is damaged`)
    return newest
  }

  /** Whether this folder has signed something else under that policy's number. */
  hasOtherPolicy(number: number, { body }: Signed): boolean {
    const own = this.#openPolicy(this.#database.get('SELECT * FROM policies WHERE number = ?', number))
    return own !== undefined && !equalBytes(own.signed.body, body)
  }

  addPolicy(signed: Signed): void {
    const { number } = openPolicy(signed, this.keys().publicKey)
    this.#database.run('INSERT OR REPLACE INTO policies VALUES (?, ?, ?)', number, signed.body, signed.signature)
  }

  /** The others go, since they may be of a branch that the peers never had. */
  replacePolicies(signed: Signed): void {
    this.transaction(() => {
      this.#database.run('DELETE FROM policies')
      this.addPolicy(signed)
    })
  }

  addVoucher(id: Uint8Array, place: Place, expiresAtMs: number): void {
    const row = [id, place.name, encodeRecord(place), expiresAtMs, null]
    this.#database.run('INSERT INTO tokens VALUES (?, ?, ?, ?, ?, ?)', ...row, rowSum(...row))
  }

  /** One that has rotted is as good as withdrawn. */
  voucher(id: Uint8Array): { place: Place; expiresAtMs: number; used: boolean } | undefined {
    const row = this.#database.get<{ place: Uint8Array; expires_at_ms: number; used_by: string | null }>(
      `SELECT place, expires_at_ms, used_by FROM tokens NOT INDEXED WHERE id = ? AND ${soundToken}`,
      id,
    )
    if (!row) return undefined
    const place = decodeRecord(placeSchema, row.place, 'a stored token')
    return { place, expiresAtMs: row.expires_at_ms, used: row.used_by !== null }
  }

  spendVoucher(id: Uint8Array, peer: PeerId): void {
    this.#database.run(
      `UPDATE tokens NOT INDEXED SET used_by = ?1, sum = row_sum(id, name, place, expires_at_ms, ?1)
       WHERE id = ?2 AND ${soundToken}`,
      peer,
      id,
    )
  }

  /** Returns how many unused vouchers there were for the name. */
  withdrawVouchers(name: string): number {
    return this.#database.run('DELETE FROM tokens WHERE name = ? AND used_by IS NULL', name)
  }

  savePeer(peer: EnrolledPeer): void {
    const row = [peer.id, encodeRecord(peer)]
    this.#database.run(
      `INSERT INTO peers VALUES (?, ?, ?)
       ON CONFLICT (id) DO UPDATE SET id = excluded.id, record = excluded.record, sum = excluded.sum`,
      ...row,
      rowSum(...row),
    )
  }

  #peer(id: PeerId): EnrolledPeer | undefined {
    const sql = `SELECT record FROM peers NOT INDEXED WHERE id = ? AND ${soundPeer}`
    const row = this.#database.get<{ record: Uint8Array }>(sql, id)
    return row && decodeRecord(enrolledSchema, row.record, 'a stored peer')
  }

  /** Enrols a peer again from its certificate, whose signature is checked already. A known peer can only gain roles. */
  recall(certificate: PeerCertificate, addresses: string[]): void {
    const { peer: id, name, roles, zone, attestationKey, expiresAtMs, issuedAtMs: seenAtMs = 0 } = certificate
    if (roles.length === 0) return
    this.transaction(() => {
      const known = this.#peer(id)
      const recalled = { id, name, roles, zone, attestationKey, addresses, vendor: 'unknown', expiresAtMs, seenAtMs }
      if (!known) this.savePeer(recalled)
      else if (roles.some((role) => !known.roles.includes(role)))
        this.savePeer({ ...known, roles: allRolesOf(known.roles, roles) })
    })
  }

  /** Remembers when peers were last seen, for the day that no other peer does. A full disk only loses that. */
  noteSeen(seenAtMs: ReadonlyMap<PeerId, number>): void {
    const note = (peer: EnrolledPeer) => this.savePeer({ ...peer, seenAtMs: seenAtMs.get(peer.id) ?? peer.seenAtMs })
    writeIfPossible(() => this.transaction(() => this.peers().forEach(note)))
  }

  /** The peers that are enrolled and not revoked, oldest first. One whose row has rotted is recalled at its next visit. */
  peers(): EnrolledPeer[] {
    const { policy } = this.policy()
    const [revoked, reissued] = [new Set(policy.revokedPeers), reissuedIn(policy)]
    return this.#database
      .all<{ record: Uint8Array }>(`SELECT record FROM peers WHERE ${soundPeer} ORDER BY rowid`)
      .map(({ record }) => decodeRecord(enrolledSchema, record, 'a stored peer'))
      .filter(({ id }) => !revoked.has(id))
      .map((peer) => {
        // The row may be from a backup, or from a certificate that is older than the policy.
        const added = reissued.get(peer.id)?.roles
        return added ? { ...peer, roles: allRolesOf(peer.roles, added) } : peer
      })
  }

  /** Gives the invitation to `user` unless somebody else has it, and says whether they have it now. */
  claimInvitation(invitation: Uint8Array, user: UserId, nowMs: number): boolean {
    return this.transaction(() => {
      // Where it is the invitation's ID that has rotted, the sum still tells which it was.
      const claim = this.#database.get<{ isTheirs: number }>(
        `SELECT sum IS row_sum(?1, ?2, at_ms) AS isTheirs FROM redemptions NOT INDEXED
         WHERE invitation = ?1 OR (NOT ${soundRedemption} AND sum IS row_sum(?1, user, at_ms))`,
        invitation,
        user,
      )
      if (claim) return claim.isTheirs === 1
      const row = [invitation, user, nowMs]
      return this.#database.run('INSERT OR IGNORE INTO redemptions VALUES (?, ?, ?, ?)', ...row, rowSum(...row)) > 0
    })
  }

  users(): { user: UserId; admittedAtMs: number }[] {
    return this.#database.all(
      `SELECT user, min(at_ms) AS admittedAtMs FROM redemptions WHERE ${soundRedemption} GROUP BY user ORDER BY 2`,
    )
  }

  [Symbol.dispose](): void {
    this.#database.close()
  }
}
