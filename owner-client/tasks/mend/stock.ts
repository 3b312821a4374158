import type { PeerId, SegmentId } from '../../../crypto/ids.ts'
import { call } from '../../../network/rpc.ts'
import type { Action, Holder, Receipt } from '../../../protocol/log/entry.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { isReceipt } from '../../../protocol/log/receipts.ts'
import type { Placement } from '../../../protocol/log/state.ts'
import { maxAskedSegments, witnessMethods } from '../../../protocol/log/witnesses.ts'
import { type Failure, gather } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log'>

const maxMovesPerEntry = 100
/** For pieces that no log at hand names. */
const sparePages = 100

/** Which pieces the storage peers say that they have. After a rollback that is not what the log says. */
export class Stock {
  readonly failures: Failure[] = []
  readonly #answered = new Set<PeerId>()
  readonly #pieces = new Map<SegmentId, (Holder & { receipt: Receipt | undefined })[]>()

  /** It notes only the segments of `ledgers`, which are the branches at hand. */
  static async take(
    { id, session, log }: Parts,
    ledgers: readonly Ledger[],
    peers: readonly PeerId[],
    signal?: AbortSignal,
  ): Promise<Stock> {
    const stock = new Stock()
    const segmentCount = ledgers.reduce((sum, ledger) => sum + (ledger.state(id)?.segmentCount ?? 0), 0)
    const maxPagesPerPeer = sparePages + segmentCount / maxAskedSegments
    const { failures } = await gather(peers, async (peer) => {
      let after: { segment: SegmentId; point: number } | undefined
      for (let pages = 0; pages < maxPagesPerPeer; pages++) {
        const page = await call(
          session,
          peer,
          witnessMethods.stock,
          { ...addressOf(log.state), after },
          { signal, expectBytes: 2 ** 20 },
        )
        for (const { segment, point, receipt } of page.pieces) {
          if (!ledgers.some((ledger) => ledger.placement(id, segment))) continue
          const others = stock.#pieces.get(segment)?.filter((piece) => piece.peer !== peer || !piece.receipt) ?? []
          if (!others.some((piece) => piece.peer === peer))
            stock.#pieces.set(segment, [...others, { peer, point, receipt }])
        }
        after = page.after
        if (!after) return void stock.#answered.add(peer)
      }
    })
    signal?.throwIfAborted()
    stock.failures.push(...failures)
    return stock
  }

  /** Those that have a piece, and those of `named` that did not say. */
  holdersOf({ id, holders: named }: Pick<Placement, 'id' | 'holders'>): Holder[] {
    const found = (this.#pieces.get(id) ?? []).map(({ peer, point }) => ({ peer, point }))
    const all = [
      ...named.filter(({ peer }) => !this.#answered.has(peer) || found.some((one) => one.peer === peer)),
      ...found,
    ]
    return all.filter(({ peer, point }, i) => all.findIndex((one) => one.peer === peer || one.point === point) === i)
  }

  /** How many peers have said that they have a piece. */
  countOf(segment: SegmentId): number {
    return this.holdersOf({ id: segment, holders: [] }).length
  }

  /** Whether it could not be read even if every holder that is away came back with its piece. */
  isLost(segment: Placement): boolean {
    return this.holdersOf(segment).length < segment.k
  }

  /** The action that puts pieces which the log does not know of in the place of those that are not there. */
  #moveFor(vault: Parts, segment: Placement): Action | undefined {
    const pieces = this.#pieces.get(segment.id) ?? []
    const has = ({ peer, point }: Holder) => pieces.some((piece) => piece.peer === peer && piece.point === point)
    const staying = segment.holders.filter(has)
    // A receipt is only a peer's word, so a holder that is away gives way to it only as far as a read needs that.
    const empty = segment.holders.filter((holder) => !has(holder) && this.#answered.has(holder.peer))
    const wanted = Math.max(segment.k, staying.length + empty.length)
    const add: Receipt[] = []
    for (const { peer, receipt } of pieces) {
      if (receipt?.peer !== peer || staying.length + add.length >= wanted) continue
      const clashes = [...staying, ...add].some((other) => other.peer === peer || other.point === receipt.point)
      if (!clashes && isReceipt(receipt, vault.id, segment, segment.revision)) add.push(receipt)
    }
    const mustGo = (holder: Holder) => add.some(({ peer, point }) => peer === holder.peer || point === holder.point)
    const rank = (holder: Holder) => (mustGo(holder) ? 0 : this.#answered.has(holder.peer) ? 1 : 2)
    const lacking = segment.holders.filter((holder) => !has(holder)).sort((a, b) => rank(a) - rank(b))
    const drop = lacking.slice(0, add.length).map(({ peer }) => peer)
    const fits = add.length > 0 && !lacking.slice(add.length).some(mustGo)
    return fits ? { type: 'move', segment: segment.id, drop, add } : undefined
  }

  /** Logs again the moves of pieces that were lost with a branch. No data moves. */
  async reclaim(vault: Parts, signal?: AbortSignal): Promise<void> {
    const { log } = vault
    const ids = [...this.#pieces].filter(([, pieces]) => pieces.some(({ receipt }) => receipt)).map(([id]) => id)
    for (let at = 0; at < ids.length; at += maxMovesPerEntry) {
      await log.append(() => {
        const placements = ids.slice(at, at + maxMovesPerEntry).flatMap((id) => log.placement(id) ?? [])
        const actions = placements.flatMap((segment) => this.#moveFor(vault, segment) ?? [])
        return actions.length > 0 ? { actions } : undefined
      }, signal)
    }
  }
}
