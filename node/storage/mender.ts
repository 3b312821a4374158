import { ConflictError, NotFoundError, present } from '../../crypto/errors.ts'
import type { Pace } from '../../network/pace.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Budget } from '../../platform/turns.ts'
import { blocksAt } from '../../protocol/pieces/coding.ts'
import { Collector } from '../../protocol/pieces/collector.ts'
import { pieceMethods, stripesPerWindow } from '../../protocol/pieces/protocol.ts'
import { collectWindow, runsOf, SourcesFailed } from '../../protocol/pieces/windows.ts'
import { type PieceName, PieceReader } from './piece-file.ts'
import type { IncomingPiece, PieceStore } from './piece-store.ts'
import { hasStanding, type Views } from './views.ts'

const maxMendsAtOnce = 2

/** Copies the sound stripes of `old`, and collects the others. Returns how many those were. */
async function rewrite(
  incoming: IncomingPiece,
  old: PieceReader | undefined,
  collector: Collector,
  signal: AbortSignal,
): Promise<{ stripes: number; hashes: Uint8Array }> {
  const { k, stripes } = collector.shape
  const { point } = incoming.writer.name
  let collected = 0
  for (const { firstStripe, count } of runsOf(stripes, stripesPerWindow(k))) {
    const blocks = (await old?.blocks(firstStripe, count)) ?? Array.from({ length: count }, () => undefined)
    for (let gap = blocks.indexOf(undefined); gap >= 0; gap = blocks.indexOf(undefined)) {
      const end = blocks.findIndex((block, i) => i > gap && block)
      const window = await collectWindow(collector, firstStripe + gap, (end < 0 ? count : end) - gap, signal)
      blocks.splice(gap, window.stripes.length, ...present(blocksAt([point], window.stripes)[0]))
      collected += window.stripes.length
    }
    await incoming.write(
      firstStripe,
      blocks.map((block) => present(block)),
    )
  }
  const kept = await old?.hashes()
  // The hashes come with any blocks.
  if (!kept && collected === 0) await collectWindow(collector, 0, 1, signal)
  return { stripes: collected, hashes: kept ?? collector.hashes.bytes }
}

/** Mends a logged piece where it is. The new file replaces the old in one step, so a crash makes nothing worse. */
export function mendRoute(pieces: PieceStore, views: Views, pace: Pace, place: PeerSurroundings): Route {
  const running = new Budget(maxMendsAtOnce)
  const openOld = (name: PieceName) =>
    PieceReader.open(place, name).catch((error: unknown) => {
      if (error instanceof NotFoundError) return undefined
      throw error
    })

  return route(pieceMethods.mend, async (request, { caller, signal }) => {
    const { vault, servers, seq, sources, whole, warrant } = request
    const mayRepair = hasStanding(caller, 'owner', 'auditor')
    const state = await views.admit(request, caller, (view) => mayRepair(view) && view.head.seq >= seq)
    const segment = views.ledger.placement(vault, request.segment)
    const point = segment?.holders.find(({ peer }) => peer === place.transport.self)?.point
    if (!segment || point === undefined) throw new ConflictError('the log does not give it a piece of the segment')
    const name = { vault, segment, point }
    const address = { vault, servers, seq }
    const collector = new Collector({ line: place, pace, address, segment, holders: sources, warrant })

    const mend = async () => {
      await using old = whole ? undefined : await openOld(name)
      const incoming = await pieces.receive(name, { name: state.owner, quotaBytes: undefined })
      try {
        const { stripes, hashes } = await rewrite(incoming, old, collector, signal)
        // Under an older revision than the log's, so that the piece is freed if the log has dropped it meanwhile.
        await incoming.commit(hashes, segment.revision - 1)
        place.journal.info('mended a piece', { vault, segment: segment.id, stripes })
        place.journal.count('stripes_mended_total', stripes)
        return { stripes, failed: collector.blame() }
      } catch (error) {
        if (error instanceof SourcesFailed) return { failed: collector.blame() }
        throw error
      } finally {
        await incoming.close()
      }
    }
    return running.run(1, mend, signal)
  })
}
