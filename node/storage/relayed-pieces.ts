import { RelayCheck } from '../../crypto/audit/relay-check.ts'
import { equalBytes, free } from '../../crypto/bytes.ts'
import { drawPoint } from '../../crypto/erasure/code.ts'
import { ConflictError, DamagedError, InvalidError, NotFoundError, present } from '../../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../../crypto/ids.ts'
import { BlockHashes, shapeOf, splitBlocks } from '../../crypto/segment.ts'
import { type Asked, type RequestOf, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Turns } from '../../platform/turns.ts'
import type { Receipt } from '../../protocol/log/entry.ts'
import { isSignedPart, partDigest } from '../../protocol/pieces/coding.ts'
import { maxStripesPerCall, pieceMethods, type RelayedPart } from '../../protocol/pieces/protocol.ts'
import type { PieceName } from './piece-file.ts'
import type { IncomingPiece, PieceStore } from './piece-store.ts'
import { payerOf, refuseIfTooMany } from './uploads.ts'
import { hasStanding, type Views } from './views.ts'

const lifeMs = 5 * 60_000

interface Expected {
  name: PieceName
  writer: PeerId
  relay: PeerId
  incoming: IncomingPiece
  hashes?: BlockHashes | undefined
  parts: RelayedPart[]
  nextStripe: number
  cancelTimer(): void
}

const keyOf = (vault: VaultId, segment: SegmentId) => `${vault}/${segment}`

/** The receiving end of relayed coding: this peer draws a row, takes its piece from the relay, and answers the check. */
export class RelayedPieces {
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings
  readonly #expected = new Map<string, Expected>()
  readonly #turns = new Turns<string>()

  constructor(pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#pieces = pieces
    this.#views = views
    this.#place = place
  }

  routes(): Route[] {
    return [
      route(pieceMethods.draw, (request, asked) =>
        this.#turns.take(keyOf(request.vault, request.segment.id), () => this.#draw(request, asked)),
      ),
      route(pieceMethods.relay, (request, asked) =>
        this.#turns.take(keyOf(request.vault, request.segment), () => this.#take(request, asked)),
      ),
      route(pieceMethods.check, (request, asked) =>
        this.#turns.take(keyOf(request.vault, request.segment), () => this.#check(request, asked)),
      ),
    ]
  }

  async #draw(request: RequestOf<typeof pieceMethods.draw>, { caller }: Asked) {
    const { vault, segment, taken, relay } = request
    const key = keyOf(vault, segment.id)
    const state = await this.#views.admitPiece(request, caller, hasStanding(caller, 'owner', 'writer'))
    if (this.#views.ledger.segment(vault, segment.id)) throw new ConflictError('the log has this segment already')
    await this.#forget(key)
    refuseIfTooMany([...this.#expected.values()].filter(({ writer }) => writer === caller.id))
    const name = { vault, segment, point: drawPoint(segment.k, taken, this.#place.random) }
    const incoming = await this.#pieces.receive(name, payerOf(caller, state))
    const cancelTimer = this.#place.clock.after(lifeMs, () => void this.#turns.take(key, () => this.#forget(key)))
    this.#expected.set(key, { name, writer: caller.id, relay, incoming, parts: [], nextStripe: 0, cancelTimer })
    return { point: name.point }
  }

  async #take({ vault, segment, hashes, part }: RequestOf<typeof pieceMethods.relay>, { caller, body }: Asked) {
    const expected = this.#expected.get(keyOf(vault, segment))
    if (expected?.relay !== caller.id) throw new NotFoundError('it expects no such piece from this peer')
    const { stripes, blockBytes } = shapeOf(expected.name.segment)
    expected.hashes ??= BlockHashes.verified(hashes, expected.name.segment)
    const inOrder = part.firstStripe === expected.nextStripe && part.firstStripe + part.stripes <= stripes
    if (
      !expected.hashes ||
      !inOrder ||
      part.stripes < 1 ||
      part.stripes > maxStripesPerCall ||
      body.length !== part.stripes * blockBytes
    ) {
      throw new InvalidError('the blocks do not fit the segment')
    }
    const blocks = splitBlocks(body, blockBytes)
    // The signature is this peer's defence, should the writer's check fail.
    if (
      !equalBytes(part.digest, partDigest(blocks)) ||
      !isSignedPart(caller.id, { vault, segment, point: expected.name.point }, part)
    ) {
      throw new DamagedError('the blocks are not those that were signed')
    }
    await expected.incoming.write(part.firstStripe, blocks)
    free([body])
    expected.nextStripe += part.stripes
    expected.parts.push(part)
    return {}
  }

  async #check({ vault, segment, seed }: RequestOf<typeof pieceMethods.check>, { caller }: Asked) {
    const key = keyOf(vault, segment)
    const expected = this.#expected.get(key)
    if (expected?.writer !== caller.id) throw new NotFoundError('it expects no such piece')
    let receipt: Receipt
    try {
      if (!expected.hashes || !expected.incoming.writer.isComplete) throw new NotFoundError('its piece did not come')
      receipt = await expected.incoming.commit(expected.hashes.bytes, 0, { unchecked: true })
    } finally {
      await this.#forget(key)
    }
    await using piece = await this.#pieces.open(vault, segment, receipt.point)
    const check = new RelayCheck(seed, piece.shape, 1)
    for (const { firstStripe, stripes } of expected.parts) {
      for (const [i, block] of (await piece.blocks(firstStripe, stripes)).entries()) {
        if (!block) throw new DamagedError('its disk did not keep the piece')
        check.add(firstStripe + i, [block])
        free([block])
      }
    }
    return { answer: present(check.finish()[0]), receipt, parts: expected.parts }
  }

  async #forget(key: string): Promise<void> {
    const expected = this.#expected.get(key)
    this.#expected.delete(key)
    expected?.cancelTimer()
    // What a failure leaves in the incoming folder is removed at the next start.
    await expected?.incoming.close().catch(() => {})
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#expected.keys()].map((key) => this.#forget(key)))
  }
}
