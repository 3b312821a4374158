import { toHex } from '../crypto/bytes.ts'
import { decrypt, encrypt } from '../crypto/cipher.ts'
import { present } from '../crypto/errors.ts'
import { deriveKey } from '../crypto/hash.ts'
import { type PeerId, peerIdSchema, type VaultId } from '../crypto/ids.ts'
import type { Database } from '../network/database.ts'
import type { Committee } from '../network/log/entry.ts'
import type { VaultState } from '../network/log/state.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'

/** Shares that were dealt for a change of key servers which the log has not made. */
const maxWaitingDeals = 8

const publicKeyOf = (committee: Committee) => present(committee.commitments[0])

/** This server's Shamir shares, encrypted under the key that its TPM released. */
export class ShareStore {
  readonly #database: Database
  readonly #place: PeerSurroundings

  constructor(database: Database, place: PeerSurroundings) {
    this.#database = database
    this.#place = place
  }

  #keyFor(vault: VaultId, committee: Committee): Uint8Array {
    return deriveKey(this.#place.diskKey, 'share at rest', vault, toHex(publicKeyOf(committee)))
  }

  keep(vault: VaultId, committee: Committee, share: Uint8Array): void {
    const encrypted = encrypt(this.#keyFor(vault, committee), 'key share', share, this.#place.random)
    this.#database.transaction(() => {
      const insert = "INSERT OR IGNORE INTO shares VALUES (?, ?, ?, ?, 'dealt')"
      this.#database.run(insert, vault, publicKeyOf(committee), committee.servers.join(), encrypted)
      const oldest =
        "SELECT rowid FROM shares WHERE vault = ? AND stage = 'dealt' ORDER BY rowid DESC LIMIT -1 OFFSET ?"
      this.#database.run(`DELETE FROM shares WHERE rowid IN (${oldest})`, vault, maxWaitingDeals)
    })
  }

  shareFor({ id, committee }: VaultState): Uint8Array | undefined {
    const sql = 'SELECT share FROM shares WHERE vault = ? AND public_key = ?'
    const row = this.#database.get<{ share: Uint8Array }>(sql, id, publicKeyOf(committee))
    return row && decrypt(this.#keyFor(id, committee), 'key share', row.share)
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
  follow({ id, committee, removal }: VaultState): void {
    const current = removal?.purged ? null : publicKeyOf(committee)
    const others =
      "UPDATE shares SET stage = 'replaced' WHERE vault = ? AND public_key IS NOT ? AND (stage = 'current' OR ? IS NULL)"
    this.#database.run(others, id, current, current)
    this.#database.run("UPDATE shares SET stage = 'current' WHERE vault = ? AND public_key = ?", id, current)
  }

  /** The public keys of the shares that the log no longer uses. */
  replaced(): { vault: VaultId; publicKey: Uint8Array }[] {
    return this.#database.all("SELECT vault, public_key AS publicKey FROM shares WHERE stage = 'replaced'")
  }

  erase(vault: VaultId, publicKey: Uint8Array): void {
    this.#database.run("DELETE FROM shares WHERE vault = ? AND public_key = ? AND stage = 'replaced'", vault, publicKey)
    // The write-ahead log still holds the page as it was.
    this.#database.get('PRAGMA wal_checkpoint(TRUNCATE)')
  }
}
