import { free, totalLength } from '../../crypto/bytes.ts'
import { present, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { BlockHashes } from '../../crypto/segment.ts'
import type { Pace } from '../../network/pace.ts'
import { call } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Holder, Segment } from '../../protocol/log/entry.ts'
import { signPart } from '../../protocol/pieces/coding.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'

const patienceMs = 3000

export interface RelayOrder {
  vault: VaultId
  segment: Segment
  targets: readonly Holder[]
}

/** Sends other peers the pieces that this one combined for their rows. A peer that fails or lags is left to itself. */
export class Relay {
  readonly points: readonly number[]
  readonly #place: PeerSurroundings
  readonly #pace: Pace
  readonly #order: RelayOrder
  readonly #signal: AbortSignal
  readonly #left = new Set<PeerId>()

  constructor(place: PeerSurroundings, pace: Pace, order: RelayOrder, signal: AbortSignal) {
    this.points = order.targets.map(({ point }) => point)
    this.#place = place
    this.#pace = pace
    this.#order = order
    this.#signal = signal
  }

  /** `pieces` holds, for each target in order, its blocks from `firstStripe` on. */
  async send(firstStripe: number, pieces: readonly Uint8Array[][], hashes: BlockHashes): Promise<void> {
    const { vault, segment, targets } = this.#order
    const sending = targets.map(async ({ peer, point }, i) => {
      if (this.#left.has(peer)) return
      const body = present(pieces[i])
      const part = signPart(this.#place.identity, { vault, segment: segment.id, point }, firstStripe, body)
      const request = { vault, segment: segment.id, hashes: firstStripe === 0 ? hashes.bytes : new Uint8Array(0), part }
      const late = new AbortController()
      const signal = AbortSignal.any([this.#signal, late.signal])
      const onLate = () => late.abort(new UnavailableError('it lags'))
      await this.#pace
        .run({ peer, bytes: totalLength(body), patienceMs, onLate, signal }, () =>
          call(this.#place, peer, pieceMethods.relay, request, { body, signal }),
        )
        .then(
          // A call that failed may still be sending its body.
          () => point >= segment.k && free(body),
          () => this.#left.add(peer),
        )
    })
    await Promise.all(sending)
  }
}
