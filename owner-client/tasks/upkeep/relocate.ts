import { present } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import type { TransferOptions } from '../../files/writes.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { Catalog } from '../../parts/catalog/catalog.ts'
import type { Relocation } from '../../parts/catalog/changes.ts'
import { listVersions } from '../../parts/catalog/listing.ts'
import { type Extent, segmentsOf, sizeOf } from '../../parts/content.ts'
import { concatenated, Feed } from '../../parts/segments/feed.ts'

type Parts = Pick<OpenVault, 'downloader' | 'committer' | 'startUpload'>

/** Each entry moves twice as much as the one before, up to a limit: an interruption then loses half the work at most. */
const firstEntryBytes = 8 * 2 ** 20
const maxEntryBytes = 2 ** 30
const rangesPerEntry = 50_000

/** For each segment that any kept version uses, the ranges that are used: in order, and none touching another. */
export function usedRanges(catalog: Catalog): Map<SegmentId, Extent[]> {
  const used = new Map<SegmentId, Extent[]>()
  for (const version of listVersions(catalog, {})) {
    for (const extent of 'file' in version ? (version.file?.content ?? []) : []) {
      const ranges = used.get(extent.segment) ?? []
      used.set(extent.segment, ranges)
      ranges.push(extent)
    }
  }
  for (const [segment, extents] of used) {
    const merged: Extent[] = []
    for (const { offset, length } of extents.sort((a, b) => a.offset - b.offset)) {
      const last = merged.at(-1)
      if (last && offset <= last.offset + last.length)
        last.length = Math.max(last.length, offset + length - last.offset)
      else merged.push({ segment, offset, length })
    }
    used.set(segment, merged)
  }
  return used
}

async function moveGroup(vault: Parts, group: readonly Extent[][], { signal, onProgress }: TransferOptions) {
  using upload = vault.startUpload(signal)
  await using feed = new Feed(vault.downloader.read(group.flat(), signal))
  const moved: Relocation[] = []
  for (const extents of group) {
    const ranges: Relocation['ranges'] = []
    for (const { offset, length } of extents) {
      ranges.push({ offset, to: await upload.addMoved(await concatenated(feed.take(length))) })
      onProgress?.(length)
    }
    moved.push({ from: present(extents[0]).segment, ranges })
  }
  await upload.finish()
  await vault.committer.writeEntry(upload.shipment, signal, () => {
    const relocations = moved.map(({ from, ranges }) => ({
      from,
      ranges: ranges.map(({ offset, to }) => ({ offset, to: present(upload.shipment.resolve([to])[0]) })),
    }))
    const segments = segmentsOf(relocations.flatMap(({ ranges }) => ranges.map(({ to }) => to)))
    return { actions: [{ type: 'refer', segments }], changes: { relocations } }
  })
}

/**
 * Copies ranges into new segments of the open epoch, and points every version at the copies. Each element holds one
 * segment's ranges. Versions keep their numbers, and a writer who names the old place meanwhile keeps it alive.
 */
export async function relocate(vault: Parts, segments: readonly Extent[][], options: TransferOptions): Promise<void> {
  let group: Extent[][] = []
  let bytes = 0
  let ranges = 0
  let bytesPerEntry = firstEntryBytes
  for (const [index, extents] of segments.entries()) {
    group.push(extents)
    bytes += sizeOf(extents)
    ranges += extents.length
    if (bytes < bytesPerEntry && ranges < rangesPerEntry && index < segments.length - 1) continue
    await moveGroup(vault, group, options)
    bytesPerEntry = Math.min(maxEntryBytes, 2 * bytesPerEntry)
    group = []
    bytes = 0
    ranges = 0
  }
}
