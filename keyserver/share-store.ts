import { toHex } from '../crypto/bytes.ts'
import { decrypt, encrypt } from '../crypto/cipher.ts'
import { present } from '../crypto/errors.ts'
import { deriveKey } from '../crypto/hash.ts'
import { type PeerId, peerIdSchema, type VaultId } from '../crypto/ids.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import type { Committee } from '../protocol/log/entry.ts'
import type { VaultState } from '../protocol/log/state.ts'

/** Shares that were dealt for a change of key servers which the log has not made. */
const maxWaitingDeals = 8

/** Shares that are held for one slot. Any entry ends that, and a thief's rival proposals with it. */
const maxHeldDeals = 64
const isHeld = 'held_for_seq > coalesce((SELECT seq FROM vaults WHERE id = vault), 0)'

const publicKeyOf = (committee: Committee) => present(committee.commitments[0])

/** This server's Shamir shares, encrypted under the key that its TPM released. */
export class ShareStore {
  readonly #database: Database
  readonly #place: PeerSurroundings

  constructor(database: Database, place: PeerSurroundings) {
    this.#database = database
    this.#place = place
  }

  #keyFor(vault: VaultId, publicKey: Uint8Array): Uint8Array {
    return deriveKey(this.#place.diskKey, 'share at rest', vault, toHex(publicKey))
  }

  keep(vault: VaultId, committee: Committee, share: Uint8Array): void {
    const encrypted = encrypt(this.#keyFor(vault, publicKeyOf(committee)), 'key share', share, this.#place.random)
    this.#database.transaction(() => {
      const insert = "INSERT OR IGNORE INTO shares VALUES (?, ?, ?, ?, 'dealt', 0, 0, 0)"
      this.#database.run(insert, vault, publicKeyOf(committee), committee.servers.join(), encrypted)
      const oldest = `SELECT rowid FROM shares WHERE vault = ? AND stage = 'dealt' AND NOT ${isHeld}
        ORDER BY rowid DESC LIMIT -1 OFFSET ?`
      this.#database.run(`DELETE FROM shares WHERE rowid IN (${oldest})`, vault, maxWaitingDeals)
    })
  }

  /** Whether it has the share. No later deal then pushes it out before entry `seq` is known. */
  hold(vault: VaultId, publicKey: Uint8Array, seq: number): boolean {
    const others = `SELECT count(*) FROM shares WHERE vault = ?1 AND public_key != ?2 AND ${isHeld}`
    const sql = `UPDATE shares SET held_for_seq = max(held_for_seq, ?3)
      WHERE vault = ?1 AND public_key = ?2 AND stage != 'replaced' AND (${others}) < ?4`
    return this.#database.run(sql, vault, publicKey, seq, maxHeldDeals) > 0
  }

  shareFor({ id, committee }: VaultState): Uint8Array | undefined {
    return this.shareUnder(id, publicKeyOf(committee))
  }

  /** A replaced share is given only for as long as it is retained. */
  shareUnder(vault: VaultId, publicKey: Uint8Array): Uint8Array | undefined {
    const sql =
      "SELECT share FROM shares WHERE vault = ? AND public_key = ? AND (stage != 'replaced' OR retained_until_ms > ?)"
    const row = this.#database.get<{ share: Uint8Array }>(sql, vault, publicKey, this.#place.clock.now())
    return row && decrypt(this.#keyFor(vault, publicKey), 'key share', row.share)
  }

  has({ id, committee }: VaultState): boolean {
    const sql = 'SELECT 1 FROM shares WHERE vault = ? AND public_key = ?'
    return this.#database.get(sql, id, publicKeyOf(committee)) !== undefined
  }

  /** The servers that were dealt shares together with this one. The log may have moved to them. */
  fellowsOf(vault: VaultId): PeerId[] {
    const rows = this.#database.all<{ servers: string }>('SELECT servers FROM shares WHERE vault = ?', vault)
    return rows.flatMap(({ servers }) => servers.split(',').map((server) => peerIdSchema.parse(server)))
  }

  /** Marks which share the log now uses. */
  follow({ id, head, committee, removal, retained }: VaultState): void {
    const current = removal?.purged ? null : publicKeyOf(committee)
    const untilMs = retained.find(({ seq }) => seq === head.seq)?.untilMs ?? 0
    // A thief can bring a retained key back into use. Replacing it again must not cut its time short.
    const others = `UPDATE shares
      SET stage = 'replaced', confirmed = 0, retained_until_ms = iif(?2 IS NULL, 0, max(retained_until_ms, ?3))
      WHERE vault = ?1 AND public_key IS NOT ?2 AND (stage = 'current' OR ?2 IS NULL)`
    this.#database.run(others, id, current, untilMs)
    this.#database.run("UPDATE shares SET stage = 'current' WHERE vault = ? AND public_key = ?", id, current)
  }

  /** The shares that the log no longer uses, where the key servers have yet to confirm that. */
  unconfirmed(): { vault: VaultId; publicKey: Uint8Array }[] {
    return this.#database.all(
      "SELECT vault, public_key AS publicKey FROM shares WHERE stage = 'replaced' AND NOT confirmed",
    )
  }

  confirm(vault: VaultId, publicKey: Uint8Array): void {
    this.#database.run('UPDATE shares SET confirmed = 1 WHERE vault = ? AND public_key = ?', vault, publicKey)
  }

  /** Erases the shares whose replacement is confirmed and whose time is up. Returns the vault of each. */
  eraseDue(): VaultId[] {
    const sql = "DELETE FROM shares WHERE stage = 'replaced' AND confirmed AND retained_until_ms <= ? RETURNING vault"
    const erased = this.#database.all<{ vault: VaultId }>(sql, this.#place.clock.now())
    // The write-ahead log still holds the page as it was.
    if (erased.length > 0) this.#database.get('PRAGMA wal_checkpoint(TRUNCATE)')
    return erased.map(({ vault }) => vault)
  }
}
