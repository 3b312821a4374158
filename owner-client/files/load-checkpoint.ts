import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, messageOf, present, StrewError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Line } from '../../network/rpc.ts'
import { call, type ReplyOf } from '../../network/rpc.ts'
import { maxEpochs } from '../../protocol/limits.ts'
import { checkpointMethod, followLineage } from '../../protocol/log/checkpoints.ts'
import { logMethods } from '../../protocol/log/protocol.ts'
import { latestEpochNumber } from '../../protocol/log/state.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import { gather } from '../../protocol/quorum.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import { openChanges } from '../parts/catalog/changes.ts'
import { loadSnapshot, snapshotHash } from '../parts/catalog/snapshot.ts'
import type { Extent } from '../parts/content.ts'
import type { Keyring } from '../parts/keys/keyring.ts'
import type { Warn } from '../parts/naming.ts'
import type { Downloader } from '../parts/segments/downloader.ts'
import { concatenated } from '../parts/segments/feed.ts'

export interface LoadingParts {
  session: Line
  log: VaultLog
  catalog: Catalog
  warn: Warn
  /** The same vault with an empty index of its own. */
  scratch(): { log: VaultLog; keyring: Keyring; downloader: Downloader } & Disposable
}

type Latest = NonNullable<ReplyOf<typeof checkpointMethod>['latest']>

async function fetchSnapshot(parts: LoadingParts, server: PeerId, { state, placements }: Latest): Promise<Uint8Array> {
  const { session, log } = parts
  const entryAt = async (from: number) => {
    const [decided] = (await call(session, server, logMethods.read, { vault: log.vault, from, limit: 1 })).entries
    if (!decided) throw new DamagedError(`it withheld entry ${from}`)
    return decided
  }
  const seq = state.checkpointSeq ?? 0
  const lineage = []
  for (const earlier of [...state.handovers.filter((handover) => handover < seq), seq])
    lineage.push(await entryAt(earlier))
  const action = followLineage(log.state, lineage)?.actions.find(({ type }) => type === 'checkpoint')
  const { secret } = present(lineage.at(-1)).entry
  if (action?.type !== 'checkpoint' || !secret || state.id !== log.vault)
    throw new DamagedError(`entry ${seq} is no checkpoint`)

  // Nothing that the server said of the present is verified, so it goes into an index that is thrown away.
  using scratch = parts.scratch()
  scratch.log.ledger.adopt(state, placements, await entryAt(state.head.seq))
  for (let epoch = latestEpochNumber(state); epoch > Math.max(0, latestEpochNumber(state) - maxEpochs); epoch--) {
    const key = await scratch.keyring.find(epoch)
    let content: readonly Extent[] | undefined
    try {
      content = key && openChanges(key, secret).profile?.snapshot
    } catch (error) {
      if (!(error instanceof DamagedError)) throw error
    }
    if (!content) continue
    const snapshot = await concatenated(scratch.downloader.read(content))
    if (!equalBytes(snapshotHash(snapshot), action.stateHash)) break
    return snapshot
  }
  throw new DamagedError('its snapshot is not the one that the owner signed')
}

/** Starts a vault that is new to this device from its latest checkpoint. Where that fails, the whole log is replayed. */
export async function startFromCheckpoint(parts: LoadingParts): Promise<void> {
  const { session, log, catalog, warn } = parts
  await log.begin(log.hints)
  if (log.state.head.seq > 0) return
  const servers = log.hints.length > 0 ? log.hints : log.state.committee.servers
  const ask = (server: PeerId) => call(session, server, checkpointMethod, { vault: log.vault })
  const [first] = (await gather(servers, ask, (replies) => replies.length > 0)).replies
  if (!first?.value.latest) return
  try {
    loadSnapshot(log.ledger, catalog, await fetchSnapshot(parts, first.peer, first.value.latest))
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    warn(`the vault's checkpoint is of no use, so its whole log is read: ${messageOf(error).split('\n')[0]}`)
  }
}
