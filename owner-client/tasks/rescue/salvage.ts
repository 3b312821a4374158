import { equalBytes } from '../../../crypto/bytes.ts'
import { present, StrewError } from '../../../crypto/errors.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { isRetained } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'
import { keyCheckOf, unwrapKeys } from '../../parts/keys/keyring.ts'
import { openWithRootKey } from '../../parts/keys/open-with-root-key.ts'
import type { Chronicle } from './chronicle.ts'

/** Gathers a vault's epoch keys with the root key, under replaced threshold keys too. Each is checked against the log. */
export class Salvage {
  readonly keys = new Map<number, Uint8Array>()
  /** Why a capsule gave no key, where too few peers took part. */
  readonly shortfalls = new Map<number, StrewError>()
  readonly #tried = new Set<number>()
  readonly #session: Session
  readonly #chronicle: Chronicle
  readonly #rootKey: SigningKey

  constructor(session: Session, chronicle: Chronicle, rootKey: SigningKey) {
    this.#session = session
    this.#chronicle = chronicle
    this.#rootKey = rootKey
  }

  /** Opens the capsules of `epochs`, newest first as each key may give earlier ones, until `isEnough`. */
  async open(epochs: Iterable<number>, signal?: AbortSignal, isEnough = () => false): Promise<void> {
    const { state } = this.#chronicle
    for (const number of [...epochs].sort((a, b) => b - a)) {
      if (isEnough()) return
      const epoch = present(this.#chronicle.epochs.get(number))
      const hasShares =
        number >= present(state.epochs[0]).capsule.epoch || isRetained(state, number, this.#session.clock.now())
      if (!hasShares || epoch.abandoned || this.keys.has(number) || this.#tried.has(number)) continue
      this.#tried.add(number)
      try {
        const key = await openWithRootKey(this.#session, this.#rootKey, state, epoch, signal)
        if (key) this.#learn(number, key)
      } catch (error) {
        signal?.throwIfAborted()
        if (!(error instanceof StrewError)) throw error
        this.shortfalls.set(number, error)
      }
    }
  }

  #learn(first: number, firstKey: Uint8Array): void {
    const claims = [{ epoch: first, key: firstKey }]
    for (let claim = claims.pop(); claim; claim = claims.pop()) {
      const epoch = this.#chronicle.epochs.get(claim.epoch)
      if (!epoch || this.keys.has(claim.epoch) || !equalBytes(keyCheckOf(claim.key), epoch.keyCheck)) continue
      if (!epoch.abandoned) this.keys.set(claim.epoch, claim.key)
      this.shortfalls.delete(claim.epoch)
      const { epoch: number, key } = claim
      for (const earlier of unwrapKeys(key, epoch.earlierKeys)) if (earlier.epoch < number) claims.push(earlier)
    }
  }
}
