import { free } from '../../crypto/bytes.ts'
import { BlockHashes, shapeOf, splitBlocks } from '../../crypto/segment.ts'
import type { Signed } from '../../crypto/signature.ts'
import { call, type Line } from '../../network/rpc.ts'
import type { Holder, Segment } from '../../protocol/log/entry.ts'
import type { Addressed } from '../../protocol/log/protocol.ts'
import { maxStripesPerCall, pieceMethods } from '../../protocol/pieces/protocol.ts'
import { runsOf } from '../../protocol/pieces/windows.ts'
import type { IncomingPiece } from './piece-store.ts'

interface Order {
  address: Addressed
  segment: Segment
  warrant: Signed
  /** The holder of one of the first k rows. */
  from: Holder
}

/** Copies a piece, and checks each block against the writer's hashes. Returns those, or nothing if its holder fails. */
export async function copyPiece(
  line: Line,
  { address, segment, warrant, from: { peer, point } }: Order,
  incoming: IncomingPiece,
  signal: AbortSignal,
): Promise<BlockHashes | undefined> {
  const { k, stripes, blockBytes } = shapeOf(segment)
  let hashes: BlockHashes | undefined
  for (const { firstStripe, count } of runsOf(stripes, maxStripesPerCall)) {
    const part = { segment: segment.id, point, firstStripe, stripes: count, withHashes: !hashes }
    const options = { signal, expectBytes: count * blockBytes }
    const reply = await call(line, peer, pieceMethods.read, { ...address, ...part, warrant }, options).catch(() => {})
    signal.throwIfAborted()
    if (reply?.body.length !== options.expectBytes) return undefined
    hashes ??= reply.hashes && BlockHashes.verified(reply.hashes, segment)
    const blocks = splitBlocks(reply.body, blockBytes)
    if (!blocks.every((block, i) => hashes?.match((firstStripe + i) * k + point, block))) return undefined
    await incoming.write(firstStripe, blocks)
    free(blocks)
  }
  return hashes
}
