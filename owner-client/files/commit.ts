import { ConflictError, InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { SegmentId } from '../../crypto/ids.ts'
import { validate } from '../../crypto/record.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import { formatSize } from '../../platform/quantities.ts'
import { maxFileBytes, maxVaultFiles } from '../../protocol/limits.ts'
import type { Action, Stored } from '../../protocol/log/entry.ts'
import { latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import type { OpenVault } from '../open-vault.ts'
import type { FileVersion } from '../parts/catalog/catalog.ts'
import {
  type Changes,
  type ChunkList,
  type FileChange,
  fileChangeSchema,
  sealChanges,
} from '../parts/catalog/changes.ts'
import { type Content, segmentsOf, sizeOf } from '../parts/content.ts'
import { writableEpoch } from '../parts/keys/new-epoch.ts'

/** Segments that are on the peers and wait for an entry. */
export interface Shipment {
  /** Those that the log does not have yet. */
  cargo(state: VaultState): { stored: Stored[]; chunks: ChunkList[] }
  /** Encrypts again those whose epoch has closed. */
  reseal(): Promise<void>
  /** Where content lies after that. */
  resolve(content: Content): Content
}

export interface Draft {
  actions: Action[]
  changes: Changes
  approver?: SigningKey | undefined
}

/** Content that a write relies on was pruned or voided before the write could name it. Nothing was changed. */
export class StaleContentError extends ConflictError {
  override name = 'StaleContentError'
}

class EpochClosed extends Error {}

/**
 * Appends an entry with an encrypted part, and with the shipment's segments. `draft` runs against the catalog as it
 * stands just before the entry, again for each slot that is tried. Returns the entry's number, if one was needed.
 */
export async function writeEntry(
  vault: OpenVault,
  shipment: Shipment | undefined,
  signal: AbortSignal | undefined,
  draft: (state: VaultState, timeMs: number) => Draft | undefined,
): Promise<number | undefined> {
  const { random } = vault.session
  for (;;) {
    try {
      const seq = await vault.log.append(async (state, timeMs) => {
        if (state.removal) throw new NotFoundError('the vault was removed')
        vault.require('write', 'owner', 'writer')
        await vault.readEntries()
        const { stored, chunks } = shipment?.cargo(state) ?? { stored: [], chunks: [] }
        const drafted = draft(state, timeMs)
        if (!drafted) return undefined
        const epoch = latestEpochNumber(state)
        const key = state.epochOpen ? await vault.keyring.find(epoch) : undefined
        if (!key || stored.some(({ segment }) => segment.epoch !== epoch)) throw new EpochClosed()
        const { leaseMs } = vault
        return {
          actions: [...(stored.length > 0 ? [{ type: 'store', stored, leaseMs } as const] : []), ...drafted.actions],
          secret: sealChanges(key, { ...drafted.changes, chunks: chunks.length > 0 ? chunks : undefined }, random),
          approver: drafted.approver,
        }
      }, signal)
      await vault.readEntries()
      shipment?.cargo(vault.state)
      return seq
    } catch (error) {
      if (!(error instanceof EpochClosed)) throw error
      await writableEpoch(vault)
      await shipment?.reseal()
    }
  }
}

/** Decides a change from the current files. It may throw to refuse, and it may run many times. */
export type Plan = (current: (path: string) => FileVersion | undefined) => FileChange[]

/** The version that a plan's changes got, which is undefined if it had none, or why it was refused. */
export type Verdict = { version: number | undefined } | { error: unknown }

/** Runs plans against the catalog, and gathers what they change into one entry. */
class Merger {
  readonly files: FileChange[] = []
  readonly #vault: OpenVault
  readonly #shipment: Shipment | undefined
  readonly #arriving: ReadonlySet<SegmentId>
  readonly #touched = new Set<string>()
  readonly #referred = new Set<SegmentId>()
  readonly #endedUses = new Map<SegmentId, number>()
  #fileCount: number

  constructor(vault: OpenVault, shipment: Shipment | undefined, state: VaultState) {
    this.#vault = vault
    this.#shipment = shipment
    this.#arriving = new Set(shipment?.cargo(state).stored.map(({ segment }) => segment.id))
    this.#fileCount = vault.catalog.fileCount
  }

  /** `later`: it concerns a path that an earlier plan changes, and must see that change first. */
  take(plan: Plan): 'changed' | 'unchanged' | 'later' {
    const { catalog } = this.#vault
    let depends = false
    let changes: FileChange[]
    try {
      changes = plan((path) => {
        depends ||= this.#touched.has(path)
        return catalog.current(path)
      })
    } catch (error) {
      if (depends) return 'later'
      throw error
    }
    if (depends || changes.some(({ path }) => this.#touched.has(path))) return 'later'
    const checked = [...new Map(changes.map((change) => [change.path, this.#check(change)])).values()]
    const before = checked.map(({ path }) => catalog.current(path))
    const growth = checked.filter(({ file }) => file).length - before.filter(Boolean).length
    if (growth > 0 && this.#fileCount + growth > maxVaultFiles) {
      throw new InvalidError(`a vault holds at most ${maxVaultFiles.toLocaleString('en')} files`)
    }
    this.#fileCount += growth
    for (const change of checked) {
      this.files.push(change)
      this.#touched.add(change.path)
      for (const segment of segmentsOf(change.file?.content ?? [])) this.#referred.add(segment)
    }
    for (const segment of before.flatMap((version) => segmentsOf(version?.file.content ?? []))) {
      this.#endedUses.set(segment, (this.#endedUses.get(segment) ?? 0) + 1)
    }
    return checked.length > 0 ? 'changed' : 'unchanged'
  }

  #check(change: FileChange): FileChange {
    const { path, file } = validate(fileChangeSchema, change, `the change to ${JSON.stringify(change.path)}`)
    if (!file) return { path }
    if (sizeOf(file.content) > maxFileBytes) throw new InvalidError(`a file has at most ${formatSize(maxFileBytes)}`)
    const content = this.#shipment?.resolve(file.content) ?? file.content
    for (const segment of segmentsOf(content)) {
      if (this.#arriving.has(segment) || this.#referred.has(segment) || this.#isPlaced(segment)) continue
      throw new StaleContentError(`data for ${JSON.stringify(path)} was freed before the write ended. Store it again.`)
    }
    return { path, file: { ...file, content } }
  }

  readonly #placed = new Set<SegmentId>()

  #isPlaced(segment: SegmentId): boolean {
    if (!this.#placed.has(segment) && this.#vault.session.ledger.placement(this.#vault.id, segment))
      this.#placed.add(segment)
    return this.#placed.has(segment)
  }

  actions(): Action[] {
    const retired = [...this.#endedUses]
      .filter(([segment, ended]) => !this.#referred.has(segment) && this.#vault.catalog.currentUses(segment) <= ended)
      .map(([segment]) => segment)
      .filter((segment) => this.#isPlaced(segment))
    const actions = [
      { type: 'refer', segments: [...this.#referred] },
      { type: 'retire', segments: retired },
    ] satisfies Action[]
    return actions.filter(({ segments }) => segments.length > 0)
  }
}

/** Commits plans in as few entries as their paths allow. Each is applied whole, or not at all. */
export async function commitPlans(
  vault: OpenVault,
  shipment: Shipment | undefined,
  plans: readonly Plan[],
  signal?: AbortSignal,
): Promise<Verdict[]> {
  const verdicts = new Map<number, Verdict>()
  while (verdicts.size < plans.length) {
    const round = new Map<number, 'changed' | Verdict>()
    try {
      const version = await writeEntry(vault, shipment, signal, (state) => {
        round.clear()
        const merger = new Merger(vault, shipment, state)
        for (const [index, plan] of plans.entries()) {
          if (verdicts.has(index)) continue
          try {
            const fate = merger.take(plan)
            if (fate !== 'later') round.set(index, fate === 'changed' ? fate : { version: undefined })
          } catch (error) {
            round.set(index, { error })
          }
        }
        return merger.files.length > 0 ? { actions: merger.actions(), changes: { files: merger.files } } : undefined
      })
      for (const [index, fate] of round) verdicts.set(index, fate === 'changed' ? { version } : fate)
    } catch (error) {
      for (const index of plans.keys()) if (!verdicts.has(index)) verdicts.set(index, { error })
    }
  }
  return [...verdicts].sort(([a], [b]) => a - b).map(([, verdict]) => verdict)
}

export async function commitPlan(vault: OpenVault, shipment: Shipment | undefined, plan: Plan, signal?: AbortSignal) {
  const [verdict] = await commitPlans(vault, shipment, [plan], signal)
  if (verdict && 'error' in verdict) throw verdict.error
  return verdict?.version
}
