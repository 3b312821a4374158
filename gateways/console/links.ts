import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { VaultId } from '../../owner-client/index.ts'
import { ConflictError, NotFoundError } from '../../owner-client/index.ts'
import { Database } from '../../platform/database.ts'
import type { Place } from '../place.ts'
import type { LinkView } from './api.ts'
import { newSecret } from './gate.ts'

export const maxLinkLifetimeMs = 30 * 86_400_000
const maxLinksPerVault = 1000
/** Long enough for a browser to ask where to save, and to try again. */
const ticketLifetimeMs = 60_000
const maxTickets = 1000

const migrations = [
  `CREATE TABLE links (
    id TEXT PRIMARY KEY, vault TEXT NOT NULL, path TEXT NOT NULL, version INTEGER NOT NULL,
    expiresMs INTEGER NOT NULL, once INTEGER NOT NULL, usedMs INTEGER
  ) STRICT;
  CREATE INDEX links_by_vault ON links (vault);`,
]

export interface Target {
  vault: VaultId
  path: string
  version: number
}

export interface Link extends Target {
  id: string
  expiresMs: number
  once: boolean
  /** The page's own download, which needs no invitation to click. */
  isTicket: boolean
}

interface Row extends Target {
  id: string
  expiresMs: number
  once: number
  usedMs: number | null
}

const idOf = (secret: string) => toHex(hash('console/link', secret))

/** Download links. The disk holds only a hash of each one's secret. */
export class Links implements Disposable {
  readonly #place: Place
  readonly #database: Database
  readonly #tickets = new Map<string, Link>()

  constructor(place: Place) {
    this.#place = place
    this.#database = new Database(place.disk, 'gateway/links.db', { migrations, durable: true })
  }

  #now(): number {
    return Math.floor(this.#place.clock.now())
  }

  create({ vault, path, version }: Target, lifetimeMs: number, once: boolean): { secret: string; expiresMs: number } {
    const database = this.#database
    const [secret, expiresMs] = [newSecret(this.#place.random), this.#now() + lifetimeMs]
    database.transaction(() => {
      database.run('DELETE FROM links WHERE expiresMs <= ?', this.#now())
      const { n } = present(database.get<{ n: number }>('SELECT count(*) AS n FROM links WHERE vault = ?', vault))
      if (n >= maxLinksPerVault)
        throw new ConflictError(`a vault has at most ${maxLinksPerVault} links. Withdraw some.`)
      const sql = 'INSERT INTO links VALUES (?, ?, ?, ?, ?, ?, NULL)'
      database.run(sql, idOf(secret), vault, path, version, expiresMs, Number(once))
    })
    return { secret, expiresMs }
  }

  /** A browser cannot add the sign-in secret to a download, so the page trades it for a brief link kept in memory. */
  ticket(target: Target): string {
    const secret = newSecret(this.#place.random)
    const id = idOf(secret)
    for (const oldest of this.#tickets.keys()) {
      if (this.#tickets.size < maxTickets) break
      this.#tickets.delete(oldest)
    }
    this.#tickets.set(id, { ...target, id, expiresMs: this.#now() + ticketLifetimeMs, once: false, isTicket: true })
    return secret
  }

  /** The link, if it still works. */
  find(secret: string): Link | undefined {
    const id = idOf(secret)
    const row = this.#database.get<Row>('SELECT * FROM links WHERE id = ? AND usedMs IS NULL', id)
    const link = row ? { ...row, once: row.once === 1, isTicket: false } : this.#tickets.get(id)
    return link && link.expiresMs > this.#now() ? link : undefined
  }

  /** True for one caller only, in any process, and synced to disk before it returns. */
  spend({ id }: Link): boolean {
    return this.#database.run('UPDATE links SET usedMs = ? WHERE id = ? AND usedMs IS NULL', this.#now(), id) === 1
  }

  /** Newest first. */
  list(vault: VaultId): LinkView[] {
    return this.#database
      .all<Row>('SELECT * FROM links WHERE vault = ? AND expiresMs > ? ORDER BY rowid DESC', vault, this.#now())
      .map(({ vault: _, once, usedMs, ...rest }) => ({ ...rest, once: once === 1, usedMs: usedMs ?? undefined }))
  }

  withdraw(id: string): void {
    if (this.#database.run('DELETE FROM links WHERE id = ?', id) === 0) throw new NotFoundError('there is no such link')
  }

  [Symbol.dispose](): void {
    this.#database.close()
  }
}
