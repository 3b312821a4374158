import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { NotFoundError } from '../../crypto/errors.ts'
import { deriveKey } from '../../crypto/hash.ts'
import type { UserId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { maxEscrowShares } from '../../protocol/recovery/protocol.ts'
import { type EscrowCard, type EscrowDeal, escrowKeyOf } from '../../protocol/recovery/records.ts'

export const freeGuesses = 5
const firstDelayMs = 1000
export const maxDelayMs = 3_600_000
/** Each such time without a guess takes one off the count. */
const forgetGuessMs = 24 * maxDelayMs
/** How long a dealing keeps other users from its name. */
const reservationMs = 60_000

const delayAfter = (guesses: number) =>
  guesses < freeGuesses ? 0 : Math.min(maxDelayMs, firstDelayMs * 2 ** (guesses - freeGuesses))

/** The guesses made at each escrow, and this server's share of one that is of format 1. No vault's share comes here. */
export class EscrowShares {
  readonly #database: Database
  readonly #place: PeerSurroundings
  #erased = true

  constructor(database: Database, place: PeerSurroundings) {
    this.#database = database
    this.#place = place
  }

  #keyFor(user: UserId, key: Uint8Array): Uint8Array {
    return deriveKey(this.#place.diskKey, 'escrow share at rest', user, key)
  }

  get #nowMs(): number {
    return Math.floor(this.#place.clock.now())
  }

  /** `inUse` is the card whose share must stay, however many dealings are begun. With a log, the share lies elsewhere. */
  keep(deal: EscrowDeal, inUse: EscrowCard | undefined, share: Uint8Array = new Uint8Array(0)): void {
    const { user, name, serial } = deal
    const key = escrowKeyOf(deal)
    const encrypted = encrypt(this.#keyFor(user, key), 'escrow share', share, this.#place.random)
    this.#database.transaction(() => {
      const insert = 'INSERT OR IGNORE INTO shares (user, key, name, serial, dealt_ms, share) VALUES (?, ?, ?, ?, ?, ?)'
      this.#database.run(insert, user, key, name, serial, this.#nowMs, encrypted)
      const oldest = 'SELECT rowid FROM shares WHERE user = ? AND key IS NOT ? ORDER BY rowid DESC LIMIT -1 OFFSET ?'
      const kept = inUse ? escrowKeyOf(inUse) : null
      this.#database.run(`DELETE FROM shares WHERE rowid IN (${oldest})`, user, kept, maxEscrowShares - 1)
    })
  }

  isReserved(name: string, against: UserId): boolean {
    const sql = 'SELECT 1 FROM shares WHERE name = ? AND user != ? AND abs(dealt_ms - ?) < ?'
    return this.#database.get(sql, name, against, this.#nowMs, reservationMs) !== undefined
  }

  heldFor(user: UserId): { key: Uint8Array; guesses: number }[] {
    return this.#database.all('SELECT key, guesses FROM shares WHERE user = ? LIMIT ?', user, maxEscrowShares)
  }

  users(): UserId[] {
    return this.#database.all<{ user: UserId }>('SELECT DISTINCT user FROM shares').map(({ user }) => user)
  }

  /** Call `scrub` once the transaction is over. */
  eraseReplacedBy(card: EscrowCard): void {
    const sql = 'DELETE FROM shares WHERE user = ? AND serial <= ? AND key != ?'
    if (this.#database.run(sql, card.user, card.serial, escrowKeyOf(card)) > 0) this.#erased = true
  }

  /** Empties the write-ahead log, which still holds the pages of erased shares as they were. */
  scrub(): void {
    if (this.#erased) this.#database.get('PRAGMA wal_checkpoint(TRUNCATE)')
    this.#erased = false
  }

  /** Gives the share only once the guess is counted on disk. A guess that comes too soon is not counted. */
  spendGuess(user: UserId, key: Uint8Array): { share: Uint8Array } | { waitMs: number } {
    const row = this.#database.get<{ share: Uint8Array; guesses: number; guessedMs: number }>(
      'SELECT share, guesses, guessed_ms AS guessedMs FROM shares WHERE user = ? AND key = ?',
      user,
      key,
    )
    if (!row) throw new NotFoundError('it holds no share of this escrow')
    const nowMs = this.#nowMs
    const update = 'UPDATE shares SET guesses = ?, guessed_ms = ? WHERE user = ? AND key = ?'
    const sinceMs = Math.max(0, nowMs - row.guessedMs)
    const waitMs = delayAfter(row.guesses) - sinceMs
    if (waitMs > 0) {
      // A clock that was put back must not lock the escrow until it has caught up.
      if (nowMs < row.guessedMs) this.#database.run(update, row.guesses, nowMs, user, key)
      return { waitMs }
    }
    this.#database.run(update, Math.max(0, row.guesses - Math.floor(sinceMs / forgetGuessMs)) + 1, nowMs, user, key)
    return { share: decrypt(this.#keyFor(user, key), 'escrow share', row.share) }
  }

  forgetGuesses(user: UserId): void {
    this.#database.run('UPDATE shares SET guesses = 0 WHERE user = ? AND guesses > 0', user)
  }
}
