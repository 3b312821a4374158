import { messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Action } from '../../protocol/log/entry.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import { scrubIndex } from '../parts/catalog/scrub.ts'
import { snapshotHash, takeSnapshot } from '../parts/catalog/snapshot.ts'
import { type Extent, extend, segmentsOf } from '../parts/content.ts'
import type { Warn } from '../parts/naming.ts'
import type { Rights } from '../parts/rights.ts'
import type { Committer } from './committer.ts'
import type { Replica } from './replica.ts'
import type { StartUpload } from './upload.ts'

const leastEntriesBetween = 256
/** Replaying one entry costs a new device about as much as loading this many files from a snapshot. */
const filesPerEntry = 50
const entriesBetweenTries = 32
const partBytes = 2 ** 20

export interface CheckpointParts {
  device: PeerId
  log: Pick<Follower, 'state' | 'ledger' | 'placement'>
  catalog: Catalog
  rights: Pick<Rights, 'role'>
  replica: Pick<Replica, 'readEntries'>
  committer: Pick<Committer, 'writeEntry'>
  startUpload: StartUpload
  warn: Warn
}

/** Writes a vault's checkpoints, from which a new device starts without the whole log. */
export class Checkpoints {
  readonly #parts: CheckpointParts
  #writing: Promise<void> | undefined
  #notBeforeSeq = 0

  constructor(parts: CheckpointParts) {
    this.#parts = parts
  }

  /** Whether the entries since the last checkpoint cost a new device more than a snapshot would. */
  get isDue(): boolean {
    const { log, catalog } = this.#parts
    const entries = log.state.head.seq - (log.state.checkpointSeq ?? 0)
    return entries >= leastEntriesBetween && entries * filesPerEntry >= catalog.fileCount
  }

  /** Starts a checkpoint in the background, if one is due and the owner has just written from this device. */
  consider(): void {
    const { device, log, rights, warn } = this.#parts
    const { head, removal } = log.state
    if (this.#writing || head.author !== device || head.seq <= this.#notBeforeSeq) return
    if (removal || rights.role !== 'owner' || !this.isDue) return
    this.#notBeforeSeq = head.seq + entriesBetweenTries
    this.#writing = this.write()
      .catch((error: unknown) => warn(`could not write a checkpoint, which loses nothing: ${messageOf(error)}`))
      .finally(() => {
        this.#writing = undefined
      })
  }

  /** Waits for a checkpoint that `consider` has started. */
  async settle(): Promise<void> {
    await this.#writing
  }

  /** Stores a snapshot of the catalog like a file, and logs its hash. The one before is left for `prune` to free. */
  async write(signal?: AbortSignal): Promise<void> {
    const { log, catalog, replica, committer, startUpload } = this.#parts
    let snapshot: Uint8Array | undefined
    while (!snapshot) {
      await replica.readEntries()
      // Every new device will take this on trust, so it is not signed on the word of an index that was never checked.
      scrubIndex(log.ledger)
      if (!log.ledger.isRotten(catalog.vault)) snapshot = takeSnapshot(log.ledger, catalog)
    }
    const stateHash = snapshotHash(snapshot)
    using upload = startUpload(signal)
    const extents: Extent[] = []
    for (let at = 0; at < snapshot.length; at += partBytes)
      extend(extents, await upload.addMoved(snapshot.subarray(at, at + partBytes)))
    await upload.finish()
    await committer.writeEntry(upload.shipment, signal, () => {
      const content = upload.shipment.resolve(extents)
      const before = segmentsOf(catalog.profile.snapshot ?? []).filter((id) => log.placement(id))
      const actions: Action[] = [
        { type: 'refer', segments: segmentsOf(content) },
        { type: 'retire', segments: before },
        { type: 'condemn', segments: before },
        { type: 'checkpoint', stateHash },
      ]
      return { actions, changes: { profile: { snapshot: content } } }
    })
  }
}
