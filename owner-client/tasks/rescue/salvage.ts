import { equalBytes } from '../../../crypto/bytes.ts'
import { DamagedError, present, StrewError } from '../../../crypto/errors.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { openCapsule } from '../../../crypto/threshold/capsule.ts'
import { call } from '../../../network/rpc.ts'
import { fetchCodewords } from '../../../protocol/keys/codewords.ts'
import { keyMethods } from '../../../protocol/keys/protocol.ts'
import { isRetained } from '../../../protocol/log/state.ts'
import { gather, shortfall } from '../../../protocol/quorum.ts'
import { proveRootKey } from '../../../protocol/recovery/protocol.ts'
import type { Session } from '../../device/session.ts'
import { keyCheckOf, unwrapKeys } from '../../parts/keys/keyring.ts'
import type { Chronicle, PastEpoch } from './chronicle.ts'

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
        const key = await this.#openCapsule(epoch, signal)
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

  /** Undefined means that the capsule was made so that it never opens. */
  async #openCapsule({ capsule, committee, holders, seq }: PastEpoch, signal?: AbortSignal) {
    const session = this.#session
    const rootKey = this.#rootKey
    const { state } = this.#chronicle
    const { servers, commitments } = committee
    const request = { vault: state.id, seq, epoch: capsule.epoch, publicKey: present(commitments[0]) }
    const [asked, held] = await Promise.all([
      gather(servers, async (server, position) => {
        const proof = proveRootKey(rootKey, server, session.transport.self)
        const { share } = await call(session, server, keyMethods.rescue, { ...request, proof }, { signal })
        return { index: position + 1, share }
      }),
      fetchCodewords(session, { state, capsuleId: capsule.id, holders, wanted: holders.length, rootKey, signal }),
    ])
    const shares = asked.replies.map(({ value }) => value)
    const codewords = held.fetched.map(({ codeword }) => codeword)
    const { key, lacking, wrongShares } = openCapsule({ vault: state.id, ...capsule, commitments, shares, codewords })
    if (!lacking) return key
    const needed = commitments.length
    if (lacking === 'codewords') {
      const wanted = `storage peers needed gave a usable codeword of epoch ${capsule.epoch}'s key`
      const reached = Math.min(needed - 1, codewords.length)
      throw shortfall(session.directory, { wanted, needed, reached, failures: held.failures })
    }
    const error = new DamagedError('its share does not verify')
    throw shortfall(session.directory, {
      wanted: `key servers needed gave a share of epoch ${capsule.epoch}'s key`,
      needed,
      reached: shares.length - wrongShares.length,
      failures: [...asked.failures, ...wrongShares.map((index) => ({ peer: present(servers[index - 1]), error }))],
    })
  }
}
