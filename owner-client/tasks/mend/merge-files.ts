import { toHex } from '../../../crypto/bytes.ts'
import { messageOf, present, StrewError } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import { maxExtentsPerEntry, maxFilesPerEntry } from '../../files/trees.ts'
import type { Upload } from '../../files/upload.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { Version } from '../../parts/catalog/catalog.ts'
import { type FileChange, originBytes, type StoredFile } from '../../parts/catalog/changes.ts'
import { everythingUnder, historyOf, pathsWithHistory } from '../../parts/catalog/listing.ts'
import { type Content, type Extent, joinContent, segmentsOf } from '../../parts/content.ts'
import type { LostBranch } from './lost-branch.ts'

type Parts = Pick<OpenVault, 'log' | 'catalog' | 'committer' | 'startUpload'>

export interface Merged {
  /** The writes that were brought over, each as a new version. `current`: whether its path still holds it. */
  kept: { path: string; version: number; current: boolean }[]
  /** The paths that the other branch had deleted. */
  deleted: string[]
  /** What could not be brought over. `path` is null where not even that is known. */
  lost: { path: string | null; reason: string }[]
}

const originOf = ({ path, version, storedMs, author }: Version) =>
  hash('mended version', path, version, storedMs, author).subarray(0, originBytes)
const markOf = ({ file }: Version) => (file?.origin ? toHex(file.origin) : '')
const sameContent = (a: Content, b: Content) => JSON.stringify(a) === JSON.stringify(b)

/**
 * Brings a lost branch's writes into the vault as new versions. Each carries a mark of where it came from, so this can
 * be cut off and run again, or run on several devices, and none comes twice.
 */
class FileMerger {
  readonly merged: Merged = { kept: [], deleted: [], lost: [] }
  readonly #vault: Parts
  readonly #branch: LostBranch
  readonly #isReadable: (segment: SegmentId) => boolean
  readonly #signal: AbortSignal | undefined
  readonly #copies = new Map<string, Extent>()

  constructor(vault: Parts, branch: LostBranch, isReadable: (segment: SegmentId) => boolean, signal?: AbortSignal) {
    this.#vault = vault
    this.#branch = branch
    this.#isReadable = isReadable
    this.#signal = signal
  }

  /** A path's versions on the branch that the vault lacks, oldest first. */
  #missing(path: string): Version[] {
    const { catalog } = this.#vault
    const isWanted = ({ version, file }: Version) => {
      if (!file || version > this.#branch.sharedSeq) return file !== undefined
      // Both have it, but the branch may have repacked it and freed the old place.
      const ours = catalog.version(path, version)?.file?.content
      return ours !== undefined && !sameContent(ours, file.content) && !segmentsOf(ours).every(this.#isReadable)
    }
    const wanted = historyOf(this.#branch.catalog, path).filter(isWanted).toArray().reverse()
    const marks = new Set(wanted.length > 0 ? historyOf(catalog, path).map(markOf) : [])
    return wanted.filter((version) => !marks.has(toHex(originOf(version))))
  }

  /** Undefined if its data cannot be read. */
  async #copy(upload: Upload, version: Version): Promise<StoredFile | undefined> {
    const file = present(version.file)
    const parts: Extent[] = []
    for (const extent of file.content) {
      const name = `${extent.segment} ${extent.offset} ${extent.length}`
      if (!this.#isReadable(extent.segment) && !this.#copies.has(name)) {
        const bytes = await this.#branch.read(extent).catch((error: unknown) => {
          if (!(error instanceof StrewError) || this.#signal?.aborted) throw error
          this.merged.lost.push({
            path: version.path,
            reason: `version ${version.version} of the other branch: ${messageOf(error).split('\n')[0]}`,
          })
        })
        if (!bytes) return undefined
        this.#copies.set(name, await upload.addMoved(bytes))
      }
      parts.push(this.#copies.get(name) ?? extent)
    }
    return {
      ...file,
      content: joinContent([parts]),
      modifiedMs: file.modifiedMs ?? version.storedMs,
      origin: originOf(version),
    }
  }

  /** What a path should end up holding: the vault's own write if it has one, and an edit rather than a deletion. */
  #ending(path: string): FileChange[] {
    const { catalog } = this.#vault
    const { catalog: theirs, sharedSeq, unread } = this.#branch
    const [current, last] = [catalog.current(path), theirs.current(path)]
    if (!current) return []
    const origins = new Set(historyOf(theirs, path).map((version) => toHex(originOf(version))))
    const isBrought = (version: Version) => origins.has(markOf(version))
    const history = historyOf(catalog, path).toArray()
    const own = history.find((version) => version.version > sharedSeq && !isBrought(version))
    // Whoever has lost their rights since the fork may have written that branch, so it changes no current file.
    if (this.#vault.log.state.distrustSeq > sharedSeq)
      return isBrought(current) ? [{ path, file: history.find((version) => !isBrought(version))?.file }] : []
    if (!isBrought(current)) {
      const isDeleted = !last && (!unread || origins.size > 0)
      return !own && isDeleted ? [{ path }] : []
    }
    if (own?.file) return [{ path, file: own.file }]
    if (!last) return [{ path }]
    const copy = history.find((version) => markOf(version) === toHex(originOf(last)))
    if (copy || last.version > sharedSeq)
      return copy && copy.version !== current.version ? [{ path, file: copy.file }] : []
    return [{ path, file: own ? undefined : catalog.version(path, last.version)?.file }]
  }

  async run(): Promise<Merged> {
    const { catalog, committer, startUpload } = this.#vault
    const signal = this.#signal
    using upload = startUpload(signal)
    const touched = new Set<string>()
    let queues: Version[][] = []
    for (const path of pathsWithHistory(this.#branch.catalog)) {
      const missing = this.#missing(path)
      if (missing.length > 0) queues.push(missing)
      if (missing.length > 0 || catalog.current(path)?.file.origin) touched.add(path)
    }
    for (const { path, version } of everythingUnder(catalog, ''))
      if (version <= this.#branch.sharedSeq && !this.#branch.catalog.current(path)) touched.add(path)

    const kept: { path: string; version: number }[] = []
    // An entry holds one version of a path, so each round takes the oldest that is left of each.
    for (; queues.length > 0; queues = queues.filter((queue) => queue.length > 0)) {
      let batch: { path: string; file: StoredFile }[] = []
      let extents = 0
      for (const [i, queue] of queues.entries()) {
        const version = present(queue.shift())
        const file = await this.#copy(upload, version)
        if (file) batch.push({ path: version.path, file })
        extents += file?.content.length ?? 0
        if (batch.length < maxFilesPerEntry && extents < maxExtentsPerEntry && i < queues.length - 1) continue
        await upload.finish()
        let changes = batch
        const isNew = ({ path, file }: (typeof batch)[number]) =>
          !historyOf(catalog, path).some((one) => markOf(one) === toHex(present(file.origin)))
        const seq = await committer.commit(upload.shipment, () => (changes = batch.filter(isNew)), signal)
        if (seq !== undefined) kept.push(...changes.map(({ path }) => ({ path, version: seq })))
        batch = []
        extents = 0
      }
    }

    const paths = [...touched]
    for (let at = 0; at < paths.length; at += maxFilesPerEntry) {
      let changes: FileChange[] = []
      await committer.commit(
        undefined,
        () => (changes = paths.slice(at, at + maxFilesPerEntry).flatMap((path) => this.#ending(path))),
        signal,
      )
      const deleted = changes.filter(({ path, file }) => !file && !this.#branch.catalog.current(path))
      this.merged.deleted.push(...deleted.map(({ path }) => path))
    }
    this.merged.kept = kept.map((one) => ({ ...one, current: catalog.current(one.path)?.version === one.version }))
    const { unread } = this.#branch
    if (unread)
      this.merged.lost.push({
        path: null,
        reason: `${unread.entries} of the other branch's entries cannot be read: ${unread.reason.split('\n')[0]}`,
      })
    return this.merged
  }
}

/** `isReadable` says whether the vault can give a segment's bytes as it is, so that they need not be stored again. */
export function mergeFiles(
  vault: Parts,
  branch: LostBranch,
  isReadable: (segment: SegmentId) => boolean,
  signal?: AbortSignal,
): Promise<Merged> {
  return new FileMerger(vault, branch, isReadable, signal).run()
}

export function addTo(all: Merged, { kept, deleted, lost }: Merged): void {
  all.kept = all.kept.concat(kept)
  all.deleted = all.deleted.concat(deleted)
  all.lost = all.lost.concat(lost)
}
