import { free } from '../../crypto/bytes.ts'
import { ConflictError, InvalidError, UnavailableError } from '../../crypto/errors.ts'
import { BlockHashes, shapeOf, splitBlocks } from '../../crypto/segment.ts'
import { type Asked, type RequestOf, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import type { Receipt, Segment } from '../../protocol/log/entry.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { maxStripesPerCall, pieceMethods } from '../../protocol/pieces/protocol.ts'
import { pathOf } from './piece-file.ts'
import { type IncomingPiece, type PieceStore, sameSegment } from './piece-store.ts'
import type { Payer } from './space.ts'
import { hasStanding, type Views } from './views.ts'

const idleMs = 60_000
const maxUploadsPerCaller = 128

interface Upload {
  caller: string
  segment: Segment
  hashes: BlockHashes
  incoming: Promise<IncomingPiece>
  receipt?: Promise<Receipt>
  /** Calls that are using the file. */
  busy: number
  over: boolean
  cancelTimer(): void
}

export function refuseIfTooMany(callersUploads: readonly unknown[]): void {
  if (callersUploads.length < maxUploadsPerCaller) return
  throw new UnavailableError(`it takes at most ${maxUploadsPerCaller} pieces at a time from one device`)
}

export function payerOf(caller: Caller, state: VaultState): Payer {
  return caller.kind === 'client'
    ? { name: caller.device.user, quotaBytes: caller.quotaBytes }
    : { name: state.owner, quotaBytes: undefined }
}

/** Receives the first k pieces of new segments, a few blocks at a time, and checks them against the writer's hashes. */
export class Uploads {
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings
  readonly #uploads = new Map<string, Upload>()

  constructor(pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#pieces = pieces
    this.#views = views
    this.#place = place
  }

  route(): Route {
    return route(pieceMethods.write, async (request, asked) => ({ receipt: await this.#write(request, asked) }))
  }

  async #write(request: RequestOf<typeof pieceMethods.write>, { caller, body }: Asked): Promise<Receipt | undefined> {
    const { vault, segment, point, firstStripe } = request
    const state = await this.#views.admitPiece(request, caller, hasStanding(caller, 'owner', 'writer'))
    const { k, stripes, blockBytes } = shapeOf(segment)
    const blocks = body.length <= maxStripesPerCall * blockBytes ? splitBlocks(body, blockBytes) : []
    if (point >= k || blocks.length === 0 || firstStripe + blocks.length > stripes) {
      throw new InvalidError('the blocks do not fit the segment')
    }
    const key = `${caller.id}/${pathOf({ vault, segment, point })}`
    const upload = this.#uploads.get(key) ?? this.#begin(key, request, caller, state)
    upload.cancelTimer()
    upload.busy++
    try {
      const incoming = await upload.incoming
      if (!sameSegment(upload.segment, segment)) throw new ConflictError('it is receiving another segment with this ID')
      if (
        !blocks.every(
          (block, i) => block.length === blockBytes && upload.hashes.match((firstStripe + i) * k + point, block),
        )
      ) {
        throw new InvalidError("a block does not match the writer's hashes")
      }
      if (!upload.receipt) await incoming.write(firstStripe, blocks)
      free([body])
      if (!incoming.writer.isComplete) return undefined
      upload.receipt ??= incoming.commit(upload.hashes.bytes, 0)
      upload.over = true
      return await upload.receipt
    } catch (error) {
      upload.over = true
      throw error
    } finally {
      if (--upload.busy === 0) {
        if (upload.over) await this.#end(key, upload)
        else upload.cancelTimer = this.#place.clock.after(idleMs, () => void this.#end(key, upload))
      }
    }
  }

  #begin(key: string, request: RequestOf<typeof pieceMethods.write>, caller: Caller, state: VaultState): Upload {
    const { vault, segment, point } = request
    const hashes = BlockHashes.verified(request.hashes, segment)
    if (!hashes) throw new InvalidError("the hashes do not match the segment's root")
    if (this.#views.ledger.segment(vault, segment.id)) throw new ConflictError('the log has this segment already')
    refuseIfTooMany([...this.#uploads.values()].filter((upload) => upload.caller === caller.id))
    const incoming = this.#pieces.receive({ vault, segment, point }, payerOf(caller, state))
    const upload = { caller: caller.id, segment, hashes, incoming, busy: 0, over: false, cancelTimer() {} }
    this.#uploads.set(key, upload)
    return upload
  }

  async #end(key: string, upload: Upload): Promise<void> {
    this.#uploads.delete(key)
    upload.cancelTimer()
    // What a failure leaves in the incoming folder is removed at the next start.
    await upload.incoming.then((incoming) => incoming.close()).catch(() => {})
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#uploads].map(([key, upload]) => this.#end(key, upload)))
  }
}
