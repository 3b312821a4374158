import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, messageOf, present, StrewError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { call, type ReplyOf } from '../../network/rpc.ts'
import { maxEpochs } from '../../protocol/limits.ts'
import { checkpointMethod, followLineage } from '../../protocol/log/checkpoints.ts'
import type { Action } from '../../protocol/log/entry.ts'
import { logMethods } from '../../protocol/log/protocol.ts'
import { latestEpochNumber } from '../../protocol/log/state.ts'
import { gather } from '../../protocol/quorum.ts'
import type { OpenVault } from '../open-vault.ts'
import { openChanges } from '../parts/catalog/changes.ts'
import { loadSnapshot, takeSnapshot } from '../parts/catalog/snapshot.ts'
import { type Extent, extend, segmentsOf } from '../parts/content.ts'
import { concatenated, readExtents } from '../parts/segments/downloader.ts'
import { writeEntry } from './commit.ts'
import { Upload } from './upload.ts'

const leastEntriesBetween = 256
/** Replaying one entry costs a new device about as much as loading this many files from a snapshot. */
const filesPerEntry = 50
const partBytes = 2 ** 20

const snapshotHash = (snapshot: Uint8Array) => hash('snapshot', snapshot)

/** Whether the entries since the last checkpoint cost a new device more than a snapshot would. */
export function isCheckpointDue({ state, catalog }: OpenVault): boolean {
  const entries = state.head.seq - (state.checkpointSeq ?? 0)
  return entries >= leastEntriesBetween && entries * filesPerEntry >= catalog.fileCount
}

/** Stores a snapshot of the catalog like a file, and logs its hash. The one before is left for `prune` to free. */
export async function writeCheckpoint(vault: OpenVault, signal?: AbortSignal): Promise<void> {
  const { catalog, session } = vault
  let snapshot: Uint8Array | undefined
  while (!snapshot) {
    await vault.readEntries()
    snapshot = takeSnapshot(session.ledger, catalog)
  }
  const stateHash = snapshotHash(snapshot)
  using upload = new Upload(vault, signal)
  const extents: Extent[] = []
  for (let at = 0; at < snapshot.length; at += partBytes)
    extend(extents, await upload.addMoved(snapshot.subarray(at, at + partBytes)))
  await upload.finish()
  await writeEntry(vault, upload, signal, () => {
    const content = upload.resolve(extents)
    const before = segmentsOf(catalog.profile.snapshot ?? []).filter((id) => session.ledger.placement(vault.id, id))
    const actions: Action[] = [
      { type: 'refer', segments: segmentsOf(content) },
      { type: 'retire', segments: before },
      { type: 'condemn', segments: before },
      { type: 'checkpoint', stateHash },
    ]
    return { actions, changes: { profile: { snapshot: content } } }
  })
}

type Latest = NonNullable<ReplyOf<typeof checkpointMethod>['latest']>

async function fetchSnapshot(vault: OpenVault, server: PeerId, { state, placements }: Latest): Promise<Uint8Array> {
  const entryAt = async (from: number) => {
    const [decided] = (await call(vault.session, server, logMethods.read, { vault: vault.id, from, limit: 1 })).entries
    if (!decided) throw new DamagedError(`it withheld entry ${from}`)
    return decided
  }
  const seq = state.checkpointSeq ?? 0
  const lineage = []
  for (const earlier of [...state.handovers.filter((handover) => handover < seq), seq])
    lineage.push(await entryAt(earlier))
  const action = followLineage(vault.state, lineage)?.actions.find(({ type }) => type === 'checkpoint')
  const { secret } = present(lineage.at(-1)).entry
  if (action?.type !== 'checkpoint' || !secret || state.id !== vault.id)
    throw new DamagedError(`entry ${seq} is no checkpoint`)

  // Nothing that the server said of the present is verified, so it goes into an index that is thrown away.
  using scratch = vault.scratch()
  scratch.session.ledger.adopt(state, placements, await entryAt(state.head.seq))
  for (let epoch = latestEpochNumber(state); epoch > Math.max(0, latestEpochNumber(state) - maxEpochs); epoch--) {
    const key = await scratch.keyring.find(epoch)
    let content: readonly Extent[] | undefined
    try {
      content = key && openChanges(key, secret).profile?.snapshot
    } catch (error) {
      if (!(error instanceof DamagedError)) throw error
    }
    if (!content) continue
    const snapshot = await concatenated(readExtents(scratch, content))
    if (!equalBytes(snapshotHash(snapshot), action.stateHash)) break
    vault.keyring.add(await scratch.keyring.key(latestEpochNumber(state)))
    return snapshot
  }
  throw new DamagedError('its snapshot is not the one that the owner signed')
}

/** Starts a vault that is new to this device from its latest checkpoint. Where that fails, the whole log is replayed. */
export async function startFromCheckpoint(vault: OpenVault): Promise<void> {
  const { session, log } = vault
  await log.begin(log.hints)
  if (vault.state.head.seq > 0) return
  const servers = log.hints.length > 0 ? log.hints : vault.state.committee.servers
  const ask = (server: PeerId) => call(session, server, checkpointMethod, { vault: vault.id })
  const [first] = (await gather(servers, ask, (replies) => replies.length > 0)).replies
  if (!first?.value.latest) return
  try {
    loadSnapshot(session.ledger, vault.catalog, await fetchSnapshot(vault, first.peer, first.value.latest))
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    vault.warn(`the vault's checkpoint is of no use, so its whole log is read: ${messageOf(error).split('\n')[0]}`)
  }
}
