import { present } from '../../../crypto/errors.ts'
import type { Random } from '../../../crypto/random.ts'
import { ciphertextHash } from '../../../crypto/threshold/formats.ts'
import type { Line } from '../../../network/rpc.ts'
import { Turns } from '../../../platform/turns.ts'
import type { ActionOf, Committee } from '../../../protocol/log/entry.ts'
import { latestEpochNumber, type VaultState } from '../../../protocol/log/state.ts'
import type { VaultLog } from '../../../protocol/log/vault-log.ts'
import type { Roster } from '../../device/roster.ts'
import type { Rights } from '../rights.ts'
import { type EarlierKeys, type Keyring, keyCheckOf, wrapKeys } from './keyring.ts'
import { spreadCapsule } from './spread-capsule.ts'

export interface EpochParts {
  session: Line & { roster: Roster; random: Random }
  log: Pick<VaultLog, 'state' | 'sync' | 'append'>
  keyring: Keyring
  rights: Pick<Rights, 'role'>
}

/** Opens a vault's new epochs. */
export class Epochs {
  readonly #parts: EpochParts
  readonly #turns = new Turns<'epoch'>()

  constructor(parts: EpochParts) {
    this.#parts = parts
  }

  /** Runs work that opens an epoch, while nothing else in this process does. */
  alone<T>(work: () => Promise<T>): Promise<T> {
    return this.#turns.take('epoch', work)
  }

  async #earlierKeys(latest: number, wanted: number): Promise<EarlierKeys> {
    const earlier: EarlierKeys = []
    for (let epoch = latest; epoch > 0 && earlier.length < wanted; epoch--) {
      const key = await this.#parts.keyring.find(epoch)
      if (key) earlier.push({ epoch, key })
    }
    return earlier
  }

  /**
   * Makes the next epoch's capsule and has storage peers combine it. With a `committee`, the epoch opens under a new
   * threshold key, and carries every earlier key, since the old capsules die with the old shares. A rescue brings
   * those keys as `rescued`.
   */
  async prepare(state: VaultState, committee?: Committee, rescued?: EarlierKeys) {
    const { session, keyring } = this.#parts
    const { random } = session
    const latest = latestEpochNumber(state)
    const earlier = rescued ?? (await this.#earlierKeys(latest, committee ? latest : 1))
    const { commitments } = committee ?? state.committee
    const { makeCapsule } = await import('../../../crypto/threshold/capsule.ts')
    const { id, key, ciphertexts } = makeCapsule(state.id, present(commitments[0]), commitments.length, random)
    const capsule = { epoch: latest + 1, id, ciphertextHashes: ciphertexts.map(ciphertextHash) }
    const receipts = await spreadCapsule(session, state, capsule, ciphertexts)
    keyring.add(key)
    const epoch = { capsule, keyCheck: keyCheckOf(key), earlierKeys: wrapKeys(key, earlier, random) }
    const action: ActionOf<'epoch'> = { type: 'epoch', epoch, receipts, committee }
    return { action, key }
  }

  /** The epoch that writes go to, opened here if the last one was closed. `fresh` opens a new one in any case. */
  writable(fresh = false): Promise<{ number: number; key: Uint8Array }> {
    const { log, keyring, rights } = this.#parts
    return this.alone(async () => {
      const stale = fresh ? latestEpochNumber(log.state) : -1
      for (;;) {
        const { state } = log
        const number = latestEpochNumber(state)
        const isUsable = state.epochOpen && number !== stale
        const key = isUsable ? await keyring.find(number) : undefined
        // The owner may have ended a broken epoch since this ledger was last brought up to date.
        if (isUsable && !key) await log.sync()
        // Looking for the key may have brought newer entries.
        if (latestEpochNumber(log.state) !== number) continue
        if (key || (isUsable && rights.role !== 'owner')) return { number, key: key ?? (await keyring.key(number)) }
        try {
          const { action } = await this.prepare(state)
          await log.append((now) => (latestEpochNumber(now) === number ? { actions: [action] } : undefined))
        } catch (error) {
          await log.sync()
          if (latestEpochNumber(log.state) === number) throw error
        }
      }
    })
  }
}
