import * as z from 'zod'
import { equalBytes } from '../../../crypto/bytes.ts'
import { decrypt, encrypt } from '../../../crypto/cipher.ts'
import { DamagedError, StrewError } from '../../../crypto/errors.ts'
import { deriveKey } from '../../../crypto/hash.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { bytesOf, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { Turns } from '../../../platform/turns.ts'
import { type Epoch, latestEpochNumber, type VaultState } from '../../../protocol/log/state.ts'
import type { VaultLog } from '../../../protocol/log/vault-log.ts'
import { rescueAdvice } from '../rescue-advice.ts'

const earlierKeysSchema = z.array(z.object({ epoch: count, key: bytesOf(32) }))
export type EarlierKeys = z.infer<typeof earlierKeysSchema>

export const keyCheckOf = (key: Uint8Array) => deriveKey(key, 'epoch key check')

export function wrapKeys(key: Uint8Array, earlier: EarlierKeys, random: Random): Uint8Array {
  return encrypt(key, 'earlier keys', encodeRecord(earlier), random)
}

/** None, where they were wrapped wrongly. */
export function unwrapKeys(key: Uint8Array, wrapped: Uint8Array): EarlierKeys {
  try {
    return decodeRecord(earlierKeysSchema, decrypt(key, 'earlier keys', wrapped), 'earlier keys')
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    return []
  }
}

/** By key check, so that a key made for an entry that lost its slot is never taken for the winner's. */
export type KnownKeys = Map<string, Uint8Array>

export interface KeyringParts {
  keys?: KnownKeys
  log: Pick<VaultLog, 'state' | 'hints'> & { read(hints: readonly PeerId[]): Promise<unknown> }
  /** Has the key servers open an epoch's capsule. Undefined for one that never opens. */
  openEpoch(state: VaultState, epoch: Epoch): Promise<Uint8Array | undefined>
}

/** A vault's epoch keys. They live in this process's memory alone. */
export class Keyring {
  readonly #log: KeyringParts['log']
  readonly #openEpoch: KeyringParts['openEpoch']
  readonly #keys: KnownKeys
  /** The epochs before the present threshold key. The owner wrapped their keys when dealing it. */
  readonly #inherited = new Map<number, Uint8Array>()
  /** The key check of the epoch that `#inherited` came from. After a rescue or a mend, what that wrapped may be wrong. */
  #inheritedFrom: string | undefined
  /** Both by key check, since after a mend an epoch's number may stand for another. */
  readonly #unwrapped = new Set<string>()
  readonly #neverOpen = new Set<string>()
  readonly #turns = new Turns<'open'>()

  constructor({ log, openEpoch, keys = new Map() }: KeyringParts) {
    this.#keys = keys
    this.#log = log
    this.#openEpoch = openEpoch
  }

  add(key: Uint8Array): void {
    this.#keys.set(keyCheckOf(key).join(), key)
  }

  async key(epoch: number): Promise<Uint8Array> {
    const key = await this.find(epoch)
    if (key) return key
    const { state } = this.#log
    const cause = state.epochs.some(({ capsule }) => capsule.epoch === epoch)
      ? `the writer who opened epoch ${epoch} made its capsule wrongly, and it has no key`
      : `a reshare left out the key of epoch ${epoch}`
    throw new DamagedError(`${cause}.\n${rescueAdvice(state.id)}`)
  }

  /** Undefined for an epoch that never opens. */
  async find(number: number): Promise<Uint8Array | undefined> {
    if (this.#log.state.epochs.some(({ capsule, abandoned }) => abandoned && capsule.epoch === number)) return undefined
    return this.#known(this.#log.state, number) ?? this.#turns.take('open', () => this.#openCurrent(number))
  }

  /** A write starts from the ledger as it was left, and the capsules or the shares that it names may have ended since. */
  async #openCurrent(number: number): Promise<Uint8Array | undefined> {
    const log = this.#log
    for (;;) {
      const tried = log.state
      try {
        return await this.#open(number)
      } catch (error) {
        await log.read(log.hints).catch(() => {})
        const isSameEpoch = latestEpochNumber(log.state) === latestEpochNumber(tried)
        if (isSameEpoch && log.state.handovers.length === tried.handovers.length) throw error
      }
    }
  }

  async #open(number: number): Promise<Uint8Array | undefined> {
    const { state } = this.#log
    // The latest capsule opens the whole vault, unless a writer broke the chain. Then the epoch's own is needed.
    const own = state.epochs.find(({ capsule }) => capsule.epoch >= number)
    for (const epoch of [state.epochs.at(-1), own]) {
      if (!epoch || this.#known(state, number)) break
      if (epoch.abandoned || this.#keyOf(epoch) || this.#neverOpen.has(epoch.keyCheck.join())) continue
      const key = await this.#openEpoch(state, epoch).catch((error: unknown) => {
        if (epoch === own || !(error instanceof StrewError)) throw error
        return null
      })
      if (key && equalBytes(keyCheckOf(key), epoch.keyCheck)) this.add(key)
      else if (key !== null) this.#neverOpen.add(epoch.keyCheck.join())
    }
    return this.#known(state, number)
  }

  #keyOf(epoch: Epoch): Uint8Array | undefined {
    return this.#keys.get(epoch.keyCheck.join())
  }

  #known({ epochs }: VaultState, number: number): Uint8Array | undefined {
    if (this.#inheritedFrom !== epochs[0]?.keyCheck.join()) {
      this.#inheritedFrom = epochs[0]?.keyCheck.join()
      this.#inherited.clear()
      this.#unwrapped.clear()
    }
    const first = epochs[0]?.capsule.epoch ?? 0
    const lookUp = () => {
      const epoch = epochs[number - first]
      return epoch ? this.#keyOf(epoch) : this.#inherited.get(number)
    }
    for (let at = epochs.length - 1; at >= 0 && !lookUp(); at--) this.#unwrap(epochs[at] as Epoch, at === 0)
    return lookUp()
  }

  #unwrap(epoch: Epoch, byOwner: boolean): void {
    const key = this.#keyOf(epoch)
    if (!key || this.#unwrapped.has(epoch.keyCheck.join())) return
    this.#unwrapped.add(epoch.keyCheck.join())
    for (const earlier of unwrapKeys(key, epoch.earlierKeys)) {
      if (byOwner) this.#inherited.set(earlier.epoch, earlier.key)
      else this.add(earlier.key)
    }
  }
}
