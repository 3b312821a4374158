import { DeniedError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { formatSize } from '../../platform/quantities.ts'
import type { PieceRows } from './piece-rows.ts'

/** Left to the databases, so that a peer whose disk is full can still follow logs and free pieces. */
const reserveBytes = 32 * 2 ** 20
const leastUsefulBytes = 64 * 1024

/** Whose quota a piece counts against. */
export interface Payer {
  name: string
  quotaBytes: number | undefined
}

class FullError extends UnavailableError {
  override name = 'FullError'
}

/** Counts the room on a storage peer and each user's share of it, and announces what is free. */
export class Space {
  readonly #rows: PieceRows
  readonly #place: PeerSurroundings
  readonly #dataBytes = new Map<string, number>()
  #usedBytes = 0
  #freeBytes = 0
  #diskFreeBytes = 0
  #announcedBytes = -1
  /** The room that there was when a piece did not fit. The peer counts as full until there is more. */
  #fullAtBytes = 0
  #isMeasured = false
  #isFull = false
  /** A peer that is being drained takes nothing new. */
  closed = false

  constructor(rows: PieceRows, place: PeerSurroundings) {
    this.#rows = rows
    this.#place = place
    for (const { payer, bytes, size } of rows.totalsByPayer()) this.#add(payer, bytes, size)
  }

  #add(payer: string, bytes: number, size: number): void {
    this.#usedBytes += bytes
    this.#diskFreeBytes -= bytes
    this.#dataBytes.set(payer, (this.#dataBytes.get(payer) ?? 0) + size)
  }

  get #roomBytes(): number {
    const belowCapacity = (this.#place.capacityBytes ?? Number.POSITIVE_INFINITY) - this.#usedBytes
    return this.closed ? 0 : Math.max(0, Math.min(belowCapacity, this.#diskFreeBytes - reserveBytes))
  }

  /** Takes `bytes` of room for a piece of a segment of `size` bytes. `give` returns it. */
  take({ name, quotaBytes }: Payer, bytes: number, size: number): void {
    if (quotaBytes !== undefined && (this.#dataBytes.get(name) ?? 0) + size > quotaBytes) {
      throw new DeniedError(`your quota of ${formatSize(quotaBytes)} is used up. Remove files and run \`strew prune\`.`)
    }
    if (bytes > this.#roomBytes) throw this.#full()
    this.#add(name, bytes, size)
    this.#announce()
  }

  give(payer: string, bytes: number, size: number): void {
    this.#add(payer, -bytes, -size)
    this.#announce()
  }

  /** Notes that a piece did not fit, and returns the error for it. */
  #full(): FullError {
    this.#fullAtBytes = this.#roomBytes
    this.#announce()
    return new FullError(this.closed ? 'it is being drained' : 'it is full')
  }

  /** The disk refused a write. Whatever the last measurement said, it has no room until the next says so. */
  diskFull(): FullError {
    this.#diskFreeBytes = 0
    return this.#full()
  }

  async measure(): Promise<void> {
    this.#diskFreeBytes = await this.#place.disk.freeBytes()
    this.#isMeasured = true
    this.#announce()
  }

  /** Whether it takes no piece for want of room. */
  get isFull(): boolean {
    return this.#isFull
  }

  /** What it would announce now. Announcements lag, and evening must see what its last move did. */
  get figures() {
    return { freeBytes: this.#freeBytes, usedBytes: this.#usedBytes, leavingBytes: this.#rows.doomedBytes() }
  }

  #tellOperator(isFull: boolean): void {
    this.#isFull = isFull
    const { journal, capacityBytes = Number.POSITIVE_INFINITY } = this.#place
    const byCapacity = capacityBytes - this.#usedBytes < this.#diskFreeBytes - reserveBytes
    const next = byCapacity ? 'Raise `capacity` in node.toml' : 'Make room on its disk'
    journal.problem('full', isFull ? `it is full, and takes no new pieces. ${next}.` : undefined)
  }

  #announce(): void {
    if (!this.#isMeasured) return
    const room = this.#roomBytes
    if (room >= this.#fullAtBytes + leastUsefulBytes) this.#fullAtBytes = 0
    const free = room < this.#fullAtBytes + leastUsefulBytes ? 0 : room
    this.#freeBytes = free
    if (this.closed) this.#place.journal.problem('full', undefined)
    else this.#tellOperator(free === 0)
    this.#place.journal.gauge('stored_bytes', this.#usedBytes)
    this.#place.journal.gauge('free_bytes', free)
    // Each announcement is signed and spread, so small changes wait.
    if (Math.abs(free - this.#announcedBytes) <= this.#announcedBytes / 16) return
    this.#announcedBytes = free
    this.#place.announce(free, this.#usedBytes)
  }
}
