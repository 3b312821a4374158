import { ConflictError } from '../../crypto/errors.ts'
import type { UserId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import type { Device } from '../../network/device.ts'
import type { Database } from '../../platform/database.ts'
import { maxChangesPage, maxNamesakes } from '../../protocol/recovery/protocol.ts'
import {
  type AccountRecord,
  type EscrowCard,
  escrowCard,
  maxNames,
  outranks,
  type Ranked,
} from '../../protocol/recovery/records.ts'
import type { EscrowShares } from './escrow-shares.ts'

type Row = Signed & Omit<Ranked, 'signed'>

const rankedOf = ({ user, kind, rank, body, signature }: Row): Ranked => ({
  user,
  kind,
  rank,
  signed: { body, signature },
})

/** Every user's admission, newest bar and escrow card. Each is signed by the user's root key. */
export class Accounts {
  readonly #database: Database
  readonly #shares: EscrowShares
  readonly #onCard: (card: EscrowCard) => void

  /** `onCard` is told of each new card once it is on the disk. */
  constructor(database: Database, shares: EscrowShares, onCard: (card: EscrowCard) => void) {
    this.#onCard = onCard
    this.#database = database
    this.#shares = shares
  }

  get size(): number {
    return this.#database.get<{ n: number }>('SELECT count(*) AS n FROM records')?.n ?? 0
  }

  record(user: UserId, kind: AccountRecord['kind']): Ranked | undefined {
    const row = this.#database.get<Row>('SELECT * FROM records WHERE user = ? AND kind = ?', user, kind)
    return row && rankedOf(row)
  }

  records(user: UserId, ...kinds: AccountRecord['kind'][]): AccountRecord[] {
    return kinds.flatMap((kind) => this.record(user, kind) ?? []).map(({ kind, signed }) => ({ kind, signed }))
  }

  card(user: UserId): EscrowCard | undefined {
    const record = this.record(user, 'escrow')
    return record && escrowCard.peek(record.signed)
  }

  isBarred({ user, generation }: Device): boolean {
    return generation < (this.record(user, 'bar')?.rank ?? 0)
  }

  /** Keeps those of some verified records that are newer than what is here. */
  merge(records: readonly Ranked[]): void {
    const cards: EscrowCard[] = []
    this.#database.transaction(() => {
      for (const record of records) {
        const { user, kind, rank, signed } = record
        const held = this.record(user, kind)
        if (held && !outranks(record, held)) continue
        const sql = 'INSERT OR REPLACE INTO records (user, kind, rank, body, signature) VALUES (?, ?, ?, ?, ?)'
        this.#database.run(sql, user, kind, rank, signed.body, signed.signature)
        if (kind === 'escrow') cards.push(escrowCard.peek(signed))
      }
      for (const card of cards) this.#follow(card)
    })
    this.#shares.scrub()
    for (const card of cards) this.#onCard(card)
  }

  #follow(card: EscrowCard): void {
    for (const name of [card.name, ...card.formerNames])
      this.#database.run('INSERT OR IGNORE INTO names VALUES (?, ?)', name, card.user)
    const oldest = 'SELECT rowid FROM names WHERE user = ? AND name != ? ORDER BY rowid DESC LIMIT -1 OFFSET ?'
    this.#database.run(`DELETE FROM names WHERE rowid IN (${oldest})`, card.user, card.name, maxNames - 1)
    this.#shares.eraseReplacedBy(card)
  }

  holdsName(user: UserId, name: string): boolean {
    return this.#database.get('SELECT 1 FROM names WHERE name = ? AND user = ?', name, user) !== undefined
  }

  /** Throws unless the name is the user's, or nobody's. */
  checkName(user: UserId, name: string): void {
    if (this.holdsName(user, name)) return
    if (this.#database.get('SELECT 1 FROM names WHERE name = ?', name) || this.#shares.isReserved(name, user)) {
      throw new ConflictError(`the name "${name}" belongs to another user. Choose another.`)
    }
  }

  /** Those whose share is here come first, and then the earliest. */
  cardsNamed(name: string): Signed[] {
    const sql = `SELECT body, signature FROM names JOIN records USING (user) WHERE names.name = ? AND kind = 'escrow'
      ORDER BY EXISTS (SELECT 1 FROM shares WHERE shares.user = names.user AND serial = rank) DESC, names.rowid LIMIT ?`
    return this.#database.all<Signed>(sql, name, maxNamesakes).map(({ body, signature }) => ({ body, signature }))
  }

  changesAfter(change: number): { records: AccountRecord[]; change: number } {
    const sql = 'SELECT * FROM records WHERE change > ? ORDER BY change LIMIT ?'
    const rows = this.#database.all<Row & { change: number }>(sql, change, maxChangesPage)
    return {
      records: rows.map(rankedOf).map(({ kind, signed }) => ({ kind, signed })),
      change: rows.at(-1)?.change ?? change,
    }
  }
}
