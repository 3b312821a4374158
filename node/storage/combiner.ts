import { pipe } from 'it-pipe'
import { free } from '../../crypto/bytes.ts'
import { drawPoint } from '../../crypto/erasure/code.ts'
import { ConflictError, InvalidError, present } from '../../crypto/errors.ts'
import { Pace } from '../../network/pace.ts'
import { type Asked, type ReplyOf, type RequestOf, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Budget } from '../../platform/turns.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { blocksAt } from '../../protocol/pieces/coding.ts'
import { Collector } from '../../protocol/pieces/collector.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { SourcesFailed, stripeWindows } from '../../protocol/pieces/windows.ts'
import { copyPiece } from './copy-piece.ts'
import { type PieceStore, sameSegment } from './piece-store.ts'
import { Relay } from './relay.ts'
import { payerOf } from './uploads.ts'
import { hasStanding, type Views } from './views.ts'

const maxCombinesAtOnce = 4

type Request = RequestOf<typeof pieceMethods.combine>

/** Makes this peer's piece from k others: for a new segment, or to repair one. It needs no key. */
export class Combiner {
  readonly pace: Pace
  readonly #relayPace: Pace
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings
  readonly #running = new Budget(maxCombinesAtOnce)

  constructor(pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#pieces = pieces
    this.#views = views
    this.#place = place
    this.pace = new Pace(place.clock)
    this.#relayPace = new Pace(place.clock)
  }

  route(): Route {
    return route(pieceMethods.combine, async (request, asked) => {
      const state = await this.#admit(request, asked)
      return this.#running.run(1, () => this.#combine(request, asked, state), asked.signal)
    })
  }

  async #admit(request: Request, { caller }: Asked): Promise<VaultState> {
    const { vault, servers, segment, revision, point } = request
    const logged = () => this.#views.ledger.placement(vault, segment.id)
    if (revision > (logged()?.revision ?? 0)) await this.#views.refresh(vault, servers)
    const allowed = revision === 0 ? hasStanding(caller, 'owner', 'writer') : hasStanding(caller, 'owner', 'auditor')
    const state = await this.#views.admitPiece(request, caller, allowed)
    const placement = logged()
    const current = placement ? placement.revision === revision && sameSegment(placement, segment) : revision === 0
    if (!current) throw new ConflictError("the log's placement of the segment is another")
    if (point !== undefined && point >= segment.k) {
      throw new InvalidError("the request does not fit the vault's code")
    }
    return state
  }

  async #combine(
    request: Request,
    { caller, signal }: Asked,
    state: VaultState,
  ): Promise<ReplyOf<typeof pieceMethods.combine>> {
    const { vault, servers, seq, segment, revision, sources, taken, warrant } = request
    const point = request.point ?? drawPoint(segment.k, taken, this.#place.random)
    const address = { vault, servers, seq }
    const collector = new Collector({ line: this.#place, pace: this.pace, address, segment, holders: sources, warrant })
    // Repair restores what was paid for once, so no quota stands in its way.
    const payer = revision === 0 ? payerOf(caller, state) : { name: state.owner, quotaBytes: undefined }
    const incoming = await this.#pieces.receive({ vault, segment, point }, payer)
    const relay = new Relay(this.#place, this.#relayPace, { vault, segment, targets: request.relayTo ?? [] }, signal)
    try {
      // A row below k is the writer's own blocks, so its hashes vouch for a copy. Any other row takes k pieces to check.
      const twin = request.relayTo ? undefined : sources.find((source) => source.point === request.point)
      const hashes = twin && (await copyPiece(this.#place, { address, segment, warrant, from: twin }, incoming, signal))
      if (hashes) return { receipt: await incoming.commit(hashes.bytes, revision), failed: [], copied: true }
      await pipe(stripeWindows(collector, signal), async (windows) => {
        for await (const { firstStripe, stripes } of windows) {
          const [own, ...theirs] = blocksAt([point, ...relay.points], stripes)
          await Promise.all([
            incoming.write(firstStripe, present(own)),
            relay.send(firstStripe, theirs, collector.hashes),
          ])
          free([...stripes.flat(), ...present(own)])
        }
      })
      return { receipt: await incoming.commit(collector.hashes.bytes, revision), failed: collector.blame() }
    } catch (error) {
      if (error instanceof SourcesFailed) return { failed: collector.blame() }
      throw error
    } finally {
      await incoming.close()
    }
  }
}
