import type { SegmentId } from '../../../crypto/ids.ts'
import type { Placement } from '../../../protocol/log/state.ts'

/** Merged data is held twice until its old segments are released, which larger ones are not worth. */
const smallBytes = 2 ** 20
/** Merged segments make up this many times the largest of them, so a byte is copied a few times in its whole life. */
const leastGrowth = 4

export interface Repacking {
  /** Segments of which less than half is used. */
  sparse: Placement[]
  /** Small live segments that are worth merging. */
  small: Placement[]
}

/** Which segments a prune copies the data out of. Each list is in the order in which they were written. */
export function chooseRepacking(segments: Iterable<Placement>, usedBytesOf: (id: SegmentId) => number): Repacking {
  const used = [...segments].filter(({ id }) => usedBytesOf(id) > 0).sort((a, b) => a.seq - b.seq)
  const isSparse = ({ id, size }: Placement) => 2 * usedBytesOf(id) < size
  const small = used.filter((segment) => segment.status === 'live' && segment.size < smallBytes && !isSparse(segment))
  const bytesOf = ({ id, size }: Placement) => Math.min(size, usedBytesOf(id))
  let totalBytes = 0
  let largestBytes = 0
  for (const bytes of small.map(bytesOf).sort((a, b) => a - b)) {
    totalBytes += bytes
    if (totalBytes >= leastGrowth * bytes) largestBytes = bytes
  }
  return { sparse: used.filter(isSparse), small: small.filter((segment) => bytesOf(segment) <= largestBytes) }
}
