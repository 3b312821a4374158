import { present } from '../../../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../../../crypto/ids.ts'
import { type Device, openDeviceCertificate } from '../../../network/device.ts'
import type { Entry, Seated } from '../../../protocol/log/entry.ts'
import { Follower } from '../../../protocol/log/follower.ts'
import { Ledger } from '../../../protocol/log/ledger.ts'
import type { Outcome } from '../../../protocol/log/rules.ts'
import { type Epoch, latestEpochNumber, type VaultState } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'

/** An epoch with the entry that opened it and the last key servers that had its key. `holders` are all that it ever had. */
export interface PastEpoch extends Epoch {
  seq: number
  committee: Seated
}

export interface Write {
  device: Device
  /** The epochs of its encrypted part and of the segments that it names. */
  epochs: number[]
}

/** What a rescue must know of a vault's whole log. It trusts no index and no checkpoint, and needs no key. */
export class Chronicle implements Disposable {
  readonly epochs = new Map<number, PastEpoch>()
  /** The entries with an encrypted part from the theft on, by number. */
  readonly writes = new Map<number, Write>()
  /** The encrypted part that named the vault. */
  naming: Uint8Array | undefined
  /** The vault as it was before the theft. Undefined if no entry has followed. */
  earlier: VaultState | undefined
  readonly #ledger: Ledger & Disposable
  readonly #follower: Follower
  readonly #before: number | Date

  constructor(session: Session, vault: VaultId, before: number | Date) {
    this.#before = before
    this.#ledger = Ledger.temporary({
      keepsHistory: false,
      needsSecrets: true,
      onEntry: (outcome, entry, previous) => previous && this.#note(outcome, entry, previous),
    })
    this.#follower = new Follower(session, this.#ledger, vault)
  }

  get state(): VaultState {
    return this.#follower.state
  }

  /** Reads the first entry alone, which names the owner. */
  begin(hints: readonly PeerId[], signal?: AbortSignal): Promise<void> {
    return this.#follower.begin(hints, signal)
  }

  async read(hints: readonly PeerId[], signal?: AbortSignal): Promise<void> {
    await this.#follower.read(hints, signal)
  }

  /** An entry comes again if its page was rolled back, so noting it twice changes nothing. */
  #note({ body, state }: Outcome, { secret }: Entry, previous: VaultState): void {
    const { seq, timeMs, actions, certificate } = body
    const before = this.#before
    if (seq === 1) this.naming = secret
    if (typeof before === 'number' ? seq >= before : timeMs >= before.getTime()) this.earlier ??= previous
    let { committee } = previous
    const segments: SegmentId[][] = []
    for (const action of actions) {
      if (action.type === 'epoch') {
        committee = action.committee ?? committee
        const holders = action.receipts.map(({ peer }) => peer)
        this.epochs.set(action.epoch.capsule.epoch, { ...action.epoch, holders, seq, committee })
      } else if (action.type === 'moveCodewords') {
        // A holder that a move drops keeps its codeword, and a thief may have moved them to peers that are gone.
        const epoch = present(this.epochs.get(action.epoch))
        epoch.holders = [...new Set([...epoch.holders, ...action.add.map(({ peer }) => peer)])]
      } else if (action.type === 'heal') {
        // The shares that made an epoch are erased, and those of the same key that came last open it.
        for (const { capsule } of state.epochs) present(this.epochs.get(capsule.epoch)).committee = state.committee
      } else if (action.type === 'abandon') present(this.epochs.get(action.epoch)).abandoned = true
      else if (action.type === 'refer') segments.push(action.segments)
    }
    if (!this.earlier || seq <= this.earlier.head.seq || !secret) return
    const named = segments.flat().flatMap((id) => this.#follower.ledger.placement(state.id, id)?.epoch ?? [])
    const epochs = [...new Set([latestEpochNumber(state), ...named])]
    this.writes.set(seq, { device: openDeviceCertificate(present(certificate)), epochs })
  }

  [Symbol.dispose](): void {
    this.#ledger[Symbol.dispose]()
  }
}
