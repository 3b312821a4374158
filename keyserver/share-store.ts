import { equalBytes, toHex } from '../crypto/bytes.ts'
import { decrypt, encrypt } from '../crypto/cipher.ts'
import { DamagedError } from '../crypto/errors.ts'
import { deriveKey } from '../crypto/hash.ts'
import { type PeerId, peerIdSchema, type VaultId } from '../crypto/ids.ts'
import { g2Bytes } from '../crypto/threshold/formats.ts'
import { verifyKeyShare } from '../crypto/threshold/sharing.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import { rowSum } from '../platform/row-sum.ts'
import type { Committee, Seated } from '../protocol/log/entry.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import type { VaultState } from '../protocol/log/state.ts'
import { loggedKeys, publicKeyOf, shareIdOf } from './logged-keys.ts'

/** Shares that were dealt for a change of key servers which the log has not made. */
const maxWaitingDeals = 8

/** Shares that are held for one slot. Any entry ends that, and a thief's rival proposals with it. */
const maxHeldDeals = 64

/** Shares from changes that key servers have begun. None may go until an entry has ended their plans. */
const maxUnfinishedHeals = 64

interface Row {
  id: number | null
  vault: VaultId
  /** The share's ID, under its released name. */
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

const publicKeyIn = ({ public_key }: Row) => public_key.subarray(0, g2Bytes)
const isHealed = ({ public_key }: Row) => public_key.length > g2Bytes

/** This server's Shamir shares, encrypted under the key that its TPM released. */
export class ShareStore {
  /** When this server started or last found a share damaged, by `clock.elapsed`. */
  stirredAtMs: number
  readonly #database: Database
  readonly #place: PeerSurroundings
  readonly #ledger: () => Ledger
  /** Whether each share that was checked is sound, by its encrypted bytes. */
  readonly #verdicts = new Map<string, boolean>()

  constructor(database: Database, place: PeerSurroundings, ledger: () => Ledger) {
    this.#database = database
    this.#place = place
    this.#ledger = ledger
    this.stirredAtMs = place.clock.elapsed()
  }

  #keyFor(vault: VaultId, shareId: Uint8Array): Uint8Array {
    return deriveKey(this.#place.diskKey, 'share at rest', vault, toHex(shareId))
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

  #row(vault: VaultId, shareId: Uint8Array): Row | undefined {
    return this.#rows(vault).find((row) => equalBytes(row.public_key, shareId))
  }

  /** The row as the log would have it. A key that the log has never used is one that was only dealt. */
  #byLog(row: Row): Row {
    const state = this.#ledger().state(row.vault)
    const uses = (state ? loggedKeys(this.#ledger(), state) : []).filter(({ committee }) =>
      equalBytes(shareIdOf(committee), row.public_key),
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
          yield { ...row, vault, public_key: shareIdOf(committee) }
      }
    }
    return this.#byLog(candidates().find((candidate) => this.#open(candidate)) ?? row)
  }

  #isHeld({ vault, held_for_seq }: Row): boolean {
    return held_for_seq > (this.#ledger().state(vault)?.head.seq ?? 0)
  }

  #add(vault: VaultId, committee: Seated, share: Uint8Array): void {
    const shareId = shareIdOf(committee)
    if (this.#row(vault, shareId)) return
    const encrypted = encrypt(this.#keyFor(vault, shareId), 'key share', share, this.#place.random)
    const fresh = { stage: 'dealt', retained_until_ms: 0, confirmed: 0, held_for_seq: 0 } as const
    this.#save({ id: null, vault, public_key: shareId, servers: committee.servers.join(), share: encrypted, ...fresh })
  }

  /** A share from the vault's owner. */
  keep(vault: VaultId, committee: Committee, share: Uint8Array): void {
    this.#database.transaction(() => {
      this.#add(vault, committee, share)
      const waiting = this.#rows(vault).filter((row) => row.stage === 'dealt' && !isHealed(row) && !this.#isHeld(row))
      for (const row of waiting.slice(0, -maxWaitingDeals)) if (this.#byLog(row).stage === 'dealt') this.#erase(row)
    })
  }

  /** A share from other key servers. Returns false if there is no room for it. */
  keepHealed(vault: VaultId, committee: Seated, share: Uint8Array): boolean {
    if (this.#rows(vault).filter((row) => row.stage === 'dealt' && isHealed(row)).length >= maxUnfinishedHeals)
      return false
    this.#add(vault, committee, share)
    return true
  }

  /** Whether it has the share. No later deal then pushes it out before entry `seq` is known. */
  hold(vault: VaultId, shareId: Uint8Array, seq: number): boolean {
    const rows = this.#rows(vault)
    const row = rows.find((one) => equalBytes(one.public_key, shareId))
    if (!row || row.stage === 'replaced' || !this.#open(row)) return false
    if (rows.filter((other) => other !== row && this.#isHeld(other)).length >= maxHeldDeals) return false
    this.#save({ ...row, held_for_seq: Math.max(row.held_for_seq, seq) })
    return true
  }

  shareFor({ id, committee }: VaultState): Uint8Array | undefined {
    return this.shareUnder(id, shareIdOf(committee))
  }

  /** A replaced share is given only for as long as it is retained. Throws DamagedError for one that has rotted. */
  shareUnder(vault: VaultId, shareId: Uint8Array): Uint8Array | undefined {
    const row = this.#row(vault, shareId)
    if (!row || (row.stage === 'replaced' && row.retained_until_ms <= this.#place.clock.now())) return undefined
    const share = this.#verdicts.get(toHex(row.share)) === false ? undefined : this.#open(row)
    if (share) return share
    this.#noteDamage(row)
    throw new DamagedError('its share of the key is damaged on its disk')
  }

  /** Whether it has this very share, damaged or not. */
  has({ id, committee }: Pick<VaultState, 'id' | 'committee'>): boolean {
    return this.#row(id, shareIdOf(committee)) !== undefined
  }

  #ofPresentKey({ id, committee }: VaultState): Row[] {
    const isLogged = (row: Row) => row.stage !== 'dealt' || equalBytes(row.public_key, shareIdOf(committee))
    return this.#rows(id).filter((row) => equalBytes(publicKeyIn(row), publicKeyOf(committee)) && isLogged(row))
  }

  /** A share that is damaged or outdated counts: the promises beside it are intact, so the server may vote. */
  hasAny(state: VaultState): boolean {
    return this.#ofPresentKey(state).length > 0
  }

  /** The sound shares that it has of the vault's present key, oldest first. */
  generations(state: VaultState): { committee: Seated; share: Uint8Array }[] {
    const rows = this.#ofPresentKey(state)
    const isOnlyPresent = rows.every((row) => equalBytes(row.public_key, shareIdOf(state.committee)))
    return (isOnlyPresent ? [state] : loggedKeys(this.#ledger(), state)).flatMap(({ committee }) => {
      const row = rows.find((one) => equalBytes(one.public_key, shareIdOf(committee)))
      const share = row && this.#verified(row, committee)
      return share ? { committee, share } : []
    })
  }

  /** Until when the last of a vault's replaced shares is retained. Undefined if none is left. */
  replacedUntilMs(vault: VaultId): number | undefined {
    const replaced = this.#rows(vault).filter(({ stage }) => stage === 'replaced')
    return replaced.length > 0 ? Math.max(...replaced.map((row) => row.retained_until_ms)) : undefined
  }

  /** Whether it has a share whose fate the vault's next entries decide. */
  awaitsLog(vault: VaultId): boolean {
    return this.#rows(vault).some((row) => (row.stage === 'dealt' ? isHealed(row) : !row.confirmed))
  }

  /** The servers that were dealt shares together with this one. The log may have moved to them. */
  fellowsOf(vault: VaultId): PeerId[] {
    const listed = this.#rows(vault).flatMap(({ servers }) => servers.split(','))
    return listed.flatMap((server) => peerIdSchema.safeParse(server).data ?? [])
  }

  /** Marks which share the log now uses. */
  follow({ id, head, committee, removal, retained, healing }: VaultState): void {
    const untilMs = retained.find(({ seq }) => seq === head.seq)?.untilMs ?? 0
    for (const row of this.#rows(id)) {
      const replaced = { ...row, stage: 'replaced', confirmed: 0 } as const
      if (removal?.purged) this.#save({ ...replaced, retained_until_ms: 0 })
      else if (equalBytes(row.public_key, shareIdOf(committee))) this.#save({ ...row, stage: 'current' })
      // A thief can bring a retained key back into use. Replacing it again must not cut its time short.
      else if (row.stage === 'current')
        this.#save({ ...replaced, retained_until_ms: Math.max(row.retained_until_ms, untilMs) })
      else if (row.stage === 'dealt' && isHealed(row) && healing && equalBytes(healing.basis, head.hash))
        this.#save(replaced)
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
  unconfirmed(): { vault: VaultId; shareId: Uint8Array; publicKey: Uint8Array }[] {
    const rows = this.#replaced().filter((row) => !row.confirmed)
    return rows.map((row) => ({ vault: row.vault, shareId: row.public_key, publicKey: publicKeyIn(row) }))
  }

  confirm(vault: VaultId, shareId: Uint8Array): void {
    const row = this.#row(vault, shareId)
    if (row) this.#save({ ...row, confirmed: 1 })
  }

  /** Erases the shares whose replacement is confirmed and whose time is up, if the log agrees. Returns their vaults. */
  eraseDue(): VaultId[] {
    const isDue = (row: Row) => row.stage === 'replaced' && row.retained_until_ms <= this.#place.clock.now()
    const isUnused = (row: Row) => isDue(row) || (row.stage === 'dealt' && isHealed(row))
    const due = this.#replaced().filter((row) => row.confirmed && isDue(row) && isUnused(this.#byLog(row)))
    this.#eraseAll(due)
    return due.map(({ vault }) => vault)
  }

  /** For an escrow that its user has replaced. */
  eraseAllOf(vault: VaultId): void {
    this.#eraseAll(this.#rows(vault))
  }

  #eraseAll(rows: readonly Row[]): void {
    for (const row of rows) this.#erase(row)
    // The write-ahead log still holds the page as it was.
    if (rows.length > 0) this.#database.get('PRAGMA wal_checkpoint(TRUNCATE)')
  }

  #noteDamage({ vault, share, stage }: Row): void {
    if (this.#verdicts.get(toHex(share)) === false) return
    this.#verdicts.set(toHex(share), false)
    this.stirredAtMs = this.#place.clock.elapsed()
    const next = stage === 'current' ? 'unless the vault heals, its owner runs `strew vault reshare`' : undefined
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

  /** The share, if it matches the commitments. That is slow, so bytes that have passed are not checked again. */
  #verified(row: Row, { servers, commitments }: Committee): Uint8Array | undefined {
    const share = this.#open(row)
    const index = servers.indexOf(this.#place.transport.self) + 1
    const isSound = share && (this.#verdicts.get(toHex(row.share)) ?? verifyKeyShare(commitments, index, share))
    if (isSound) this.#verdicts.set(toHex(row.share), true)
    else this.#noteDamage(row)
    return isSound ? share : undefined
  }

  verify({ id, committee }: VaultState): void {
    const row = this.#row(id, shareIdOf(committee))
    if (row) this.#verified(row, committee)
    else this.stirredAtMs = this.#place.clock.elapsed()
  }
}
