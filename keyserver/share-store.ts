import { equalBytes, toHex } from '../crypto/bytes.ts'
import { decrypt, encrypt } from '../crypto/cipher.ts'
import { DamagedError } from '../crypto/errors.ts'
import { deriveKey } from '../crypto/hash.ts'
import { type PeerId, peerIdSchema, type VaultId } from '../crypto/ids.ts'
import { verifyKeyShare } from '../crypto/threshold/sharing.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import { rowSum } from '../platform/row-sum.ts'
import type { Committee } from '../protocol/log/entry.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import type { VaultState } from '../protocol/log/state.ts'
import { loggedKeys, publicKeyOf } from './logged-keys.ts'

/** Shares that were dealt for a change of key servers which the log has not made. */
const maxWaitingDeals = 8

/** Shares that are held for one slot. Any entry ends that, and a thief's rival proposals with it. */
const maxHeldDeals = 64

interface Row {
  id: number | null
  vault: VaultId
  public_key: Uint8Array
  servers: string
  share: Uint8Array
  stage: 'dealt' | 'current' | 'replaced'
  retained_until_ms: number
  confirmed: number
  held_for_seq: number
  sum?: number
}

/** As reals, since rot can make an integer too large to be read as one. */
const selectRows = `SELECT rowid AS id, vault, public_key, servers, share, stage, sum + 0.0 AS sum,
  retained_until_ms + 0.0 AS retained_until_ms, confirmed + 0.0 AS confirmed, held_for_seq + 0.0 AS held_for_seq
  FROM shares`

/** The share itself is left out: its encryption shows damage, and binds it to its vault and key. */
const summed = (row: Row) =>
  [row.vault, row.public_key, row.servers, row.stage, row.retained_until_ms, row.confirmed, row.held_for_seq] as const
const isIntact = (row: Row) => row.sum === rowSum(...summed(row))

/** This server's Shamir shares, encrypted under the key that its TPM released. */
export class ShareStore {
  readonly #database: Database
  readonly #place: PeerSurroundings
  readonly #ledger: () => Ledger
  /** Whether each share that was checked is sound, by its encrypted bytes. */
  readonly #verdicts = new Map<string, boolean>()

  constructor(database: Database, place: PeerSurroundings, ledger: () => Ledger) {
    this.#database = database
    this.#place = place
    this.#ledger = ledger
  }

  #keyFor(vault: VaultId, publicKey: Uint8Array): Uint8Array {
    return deriveKey(this.#place.diskKey, 'share at rest', vault, toHex(publicKey))
  }

  #open({ vault, public_key, share }: Row): Uint8Array | undefined {
    try {
      return decrypt(this.#keyFor(vault, public_key), 'key share', share)
    } catch (error) {
      if (error instanceof DamagedError) return undefined
      throw error
    }
  }

  #save(row: Row): void {
    const sql = `INSERT OR REPLACE INTO shares
      (rowid, share, vault, public_key, servers, stage, retained_until_ms, confirmed, held_for_seq, sum)
      VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`
    this.#database.run(sql, row.id, row.share, ...summed(row), rowSum(...summed(row)))
  }

  #erase({ id, share }: Row): void {
    this.#database.run('DELETE FROM shares WHERE rowid = ?', id)
    this.#verdicts.delete(toHex(share))
  }

  /** A vault's rows, oldest first. Each is as it was written, or else as the log says. */
  #rows(vault: VaultId): Row[] {
    const rows = this.#database.all<Row>(`${selectRows} WHERE vault = ? ORDER BY rowid`, vault)
    return rows.map((row) => (isIntact(row) ? row : this.#rebuilt(row))).filter((row) => row.vault === vault)
  }

  #row(vault: VaultId, publicKey: Uint8Array): Row | undefined {
    return this.#rows(vault).find((row) => equalBytes(row.public_key, publicKey))
  }

  /** The row as the log would have it. A key that the log has never used is one that was only dealt. */
  #byLog(row: Row): Row {
    const state = this.#ledger().state(row.vault)
    const uses = (state ? loggedKeys(this.#ledger(), state) : []).filter(({ committee }) =>
      equalBytes(publicKeyOf(committee), row.public_key),
    )
    const isOver = uses.length > 0 || state?.removal?.purged
    return {
      ...row,
      servers: uses.at(-1)?.committee.servers.join() ?? row.servers,
      stage: uses.some(({ isCurrent }) => isCurrent) ? 'current' : isOver ? 'replaced' : 'dealt',
      retained_until_ms: Math.max(0, ...uses.map(({ retainedUntilMs }) => retainedUntilMs)),
      confirmed: 0,
      held_for_seq: (state?.head.seq ?? 0) + 1,
    }
  }

  /** A rotten row belongs to the vault and the key under which its share decrypts. */
  #rebuilt(row: Row): Row {
    const ledger = this.#ledger()
    function* candidates(): Generator<Row> {
      yield row
      for (const vault of new Set([row.vault, ...ledger.vaults()])) {
        const state = ledger.state(vault)
        for (const { committee } of state ? loggedKeys(ledger, state) : [])
          yield { ...row, vault, public_key: publicKeyOf(committee) }
      }
    }
    return this.#byLog(candidates().find((candidate) => this.#open(candidate)) ?? row)
  }

  #isHeld({ vault, held_for_seq }: Row): boolean {
    return held_for_seq > (this.#ledger().state(vault)?.head.seq ?? 0)
  }

  keep(vault: VaultId, committee: Committee, share: Uint8Array): void {
    const publicKey = publicKeyOf(committee)
    const encrypted = encrypt(this.#keyFor(vault, publicKey), 'key share', share, this.#place.random)
    const fresh = { stage: 'dealt', retained_until_ms: 0, confirmed: 0, held_for_seq: 0 } as const
    this.#database.transaction(() => {
      if (this.#row(vault, publicKey)) return
      const servers = committee.servers.join()
      this.#save({ id: null, vault, public_key: publicKey, servers, share: encrypted, ...fresh })
      const waiting = this.#rows(vault).filter((row) => row.stage === 'dealt' && !this.#isHeld(row))
      for (const row of waiting.slice(0, -maxWaitingDeals)) if (this.#byLog(row).stage === 'dealt') this.#erase(row)
    })
  }

  /** Whether it has the share. No later deal then pushes it out before entry `seq` is known. */
  hold(vault: VaultId, publicKey: Uint8Array, seq: number): boolean {
    const rows = this.#rows(vault)
    const row = rows.find((one) => equalBytes(one.public_key, publicKey))
    if (!row || row.stage === 'replaced' || !this.#open(row)) return false
    if (rows.filter((other) => other !== row && this.#isHeld(other)).length >= maxHeldDeals) return false
    this.#save({ ...row, held_for_seq: Math.max(row.held_for_seq, seq) })
    return true
  }

  shareFor({ id, committee }: VaultState): Uint8Array | undefined {
    return this.shareUnder(id, publicKeyOf(committee))
  }

  /** A replaced share is given only for as long as it is retained. Throws DamagedError for one that has rotted. */
  shareUnder(vault: VaultId, publicKey: Uint8Array): Uint8Array | undefined {
    const row = this.#row(vault, publicKey)
    if (!row || (row.stage === 'replaced' && row.retained_until_ms <= this.#place.clock.now())) return undefined
    const share = this.#verdicts.get(toHex(row.share)) === false ? undefined : this.#open(row)
    if (share) return share
    this.#noteDamage(row)
    throw new DamagedError('its share of the key is damaged on its disk')
  }

  /** A damaged share counts: the promises beside it are intact, so the server may vote for the reshare that mends it. */
  has({ id, committee }: Pick<VaultState, 'id' | 'committee'>): boolean {
    return this.#row(id, publicKeyOf(committee)) !== undefined
  }

  /** The servers that were dealt shares together with this one. The log may have moved to them. */
  fellowsOf(vault: VaultId): PeerId[] {
    const listed = this.#rows(vault).flatMap(({ servers }) => servers.split(','))
    return listed.flatMap((server) => peerIdSchema.safeParse(server).data ?? [])
  }

  /** Marks which share the log now uses. */
  follow({ id, head, committee, removal, retained }: VaultState): void {
    const untilMs = retained.find(({ seq }) => seq === head.seq)?.untilMs ?? 0
    for (const row of this.#rows(id)) {
      const replaced = { ...row, stage: 'replaced', confirmed: 0 } as const
      if (removal?.purged) this.#save({ ...replaced, retained_until_ms: 0 })
      else if (equalBytes(row.public_key, publicKeyOf(committee))) this.#save({ ...row, stage: 'current' })
      // A thief can bring a retained key back into use. Replacing it again must not cut its time short.
      else if (row.stage === 'current')
        this.#save({ ...replaced, retained_until_ms: Math.max(row.retained_until_ms, untilMs) })
    }
  }

  /** For a log that was replaced. A share of another branch then counts as one that was only dealt. */
  followAfresh(vault: VaultId): void {
    for (const row of this.#rows(vault)) this.#save(this.#byLog(row))
  }

  #replaced(): Row[] {
    const rows = this.#database.all<Row>(`${selectRows} WHERE stage = 'replaced'`)
    return rows.filter((row) => isIntact(row) && this.#ledger().state(row.vault))
  }

  /** The shares that the log no longer uses, where the key servers have yet to confirm that. */
  unconfirmed(): { vault: VaultId; publicKey: Uint8Array }[] {
    return this.#replaced().flatMap((row) => (row.confirmed ? [] : { vault: row.vault, publicKey: row.public_key }))
  }

  confirm(vault: VaultId, publicKey: Uint8Array): void {
    const row = this.#row(vault, publicKey)
    if (row) this.#save({ ...row, confirmed: 1 })
  }

  /** Erases the shares whose replacement is confirmed and whose time is up, if the log agrees. Returns their vaults. */
  eraseDue(): VaultId[] {
    const isDue = (row: Row) => row.stage === 'replaced' && row.retained_until_ms <= this.#place.clock.now()
    const due = this.#replaced().filter((row) => row.confirmed && isDue(row) && isDue(this.#byLog(row)))
    for (const row of due) this.#erase(row)
    // The write-ahead log still holds the page as it was.
    if (due.length > 0) this.#database.get('PRAGMA wal_checkpoint(TRUNCATE)')
    return due.map(({ vault }) => vault)
  }

  #noteDamage({ vault, share, stage }: Row): void {
    if (this.#verdicts.get(toHex(share)) === false) return
    this.#verdicts.set(toHex(share), false)
    const next = stage === 'current' ? "the vault's owner runs `strew vault reshare`" : undefined
    this.#place.journal.warn('a share is damaged', { vault, stage, next })
    this.#place.journal.count('shares_damaged_total')
  }

  /** Writes rotten rows anew, and reports each share that no longer decrypts. */
  scrub(): void {
    for (const stored of this.#database.all<Row>(selectRows)) {
      const row = isIntact(stored) ? stored : this.#rebuilt(stored)
      if (!this.#open(row)) this.#noteDamage(row)
      if (row === stored) continue
      this.#save(row)
      this.#place.journal.warn("a share's row was damaged: it is rebuilt from the log", { vault: row.vault })
    }
  }

  /** Checks a vault's share against the commitments. That is slow, so bytes that have passed are not checked again. */
  verify({ id, committee }: VaultState): void {
    const row = this.#row(id, publicKeyOf(committee))
    if (!row || this.#verdicts.has(toHex(row.share))) return
    const share = this.#open(row)
    const index = committee.servers.indexOf(this.#place.transport.self) + 1
    if (share && verifyKeyShare(committee.commitments, index, share)) this.#verdicts.set(toHex(row.share), true)
    else this.#noteDamage(row)
  }
}
