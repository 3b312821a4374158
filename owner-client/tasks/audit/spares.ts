import type { PeerId } from '../../../crypto/ids.ts'
import { alive, call, type Line } from '../../../network/rpc.ts'
import { gather } from '../../../protocol/quorum.ts'

const spareTimeoutMs = 3000

/** A peer that the directory lists as ready counts as a spare only once it has answered. */
export async function answering(line: Line, peers: readonly { id: PeerId }[], signal?: AbortSignal): Promise<PeerId[]> {
  const ask = (peer: PeerId) => call(line, peer, alive, {}, { signal, timeoutMs: spareTimeoutMs })
  return (
    await gather(
      peers.map(({ id }) => id),
      ask,
    )
  ).replies
    .map(({ peer }) => peer)
    .sort()
}
