import { equalBytes } from '../../crypto/bytes.ts'
import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { UserId } from '../../crypto/ids.ts'
import { encodeRecord } from '../../crypto/record.ts'
import type { Entry, Seated } from '../../protocol/log/entry.ts'
import { applyFirstEntry } from '../../protocol/log/rules.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { maxEscrowShares } from '../../protocol/recovery/protocol.ts'
import type { EscrowCard, EscrowDeal } from '../../protocol/recovery/records.ts'
import type { Logs } from '../logs.ts'
import type { ShareStore } from '../share-store.ts'

const isSame = (a: Seated, b: Seated) => equalBytes(encodeRecord(a), encodeRecord(b))

/**
 * An escrow of format 2 has a log of its own, which holds no files. Its shares lie beside those of vaults, and so heal
 * in the same way. The user's card names the log.
 */
export class EscrowLogs {
  readonly #logs: Logs
  readonly #shares: ShareStore

  constructor({ logs, shares }: { logs: Logs; shares: ShareStore }) {
    this.#logs = logs
    this.#shares = shares
  }

  /** `inUse` is the card whose log must stay, however many dealings are begun. */
  begin(deal: EscrowDeal, first: Entry, share: Uint8Array, inUse: EscrowCard | undefined): void {
    const { user, serial, servers, commitments, log } = deal
    const { state } = applyFirstEntry(first)
    if (
      state.id !== log ||
      state.owner !== user ||
      state.escrow?.serial !== serial ||
      !isSame(state.committee, { servers, commitments })
    )
      throw new InvalidError('the first entry is not that of this escrow')
    this.#shares.keep(state.id, state.committee, share)
    this.#logs.ledger.append(state.id, [{ entry: first }])
    const unfinished = this.#logs.escrowsOf(user).filter(({ id, head }) => head.seq === 0 && id !== inUse?.log)
    for (const old of unfinished.slice(0, -maxEscrowShares)) this.#logs.drop(old.id)
  }

  dropReplacedBy({ user, serial, log }: EscrowCard): void {
    for (const { id, escrow } of this.#logs.escrowsOf(user))
      if (id !== log && escrow && escrow.serial <= serial) this.#logs.drop(id)
  }

  /** Only a log that was made as this user's escrow, since a guess raises any point to its share. */
  stateOf(user: UserId, log: EscrowCard['log']): VaultState | undefined {
    const state = log && this.#logs.ledger.state(log)
    return state?.escrow && state.owner === user ? state : undefined
  }

  hasShare({ user, log }: EscrowCard): boolean {
    const state = this.stateOf(user, log)
    return (
      state !== undefined && this.#shares.generations(state).some(({ committee }) => isSame(committee, state.committee))
    )
  }

  /** The caller says whom it takes the key servers to be, so that no guess is spent on a false list. */
  shareFor(card: EscrowCard, { servers, commitments, generation }: Seated = card): Uint8Array {
    const state = this.stateOf(card.user, card.log)
    if (state && !isSame(state.committee, { servers, commitments, generation }))
      throw new NotFoundError("the escrow's shares have changed since, which an older release cannot follow")
    const share = state && this.#shares.shareFor(state)
    if (!share) throw new NotFoundError('it holds no share of this escrow')
    return share
  }
}
