import { NotFoundError } from '../../crypto/errors.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { RottenRowError } from '../../platform/row-sum.ts'
import { maxLeaseMs } from '../../protocol/limits.ts'
import type { Action, Stored } from '../../protocol/log/entry.ts'
import { latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import { type Changes, type ChunkList, sealChanges } from '../parts/catalog/changes.ts'
import type { Content } from '../parts/content.ts'
import type { Epochs } from '../parts/keys/epochs.ts'
import type { Keyring } from '../parts/keys/keyring.ts'
import type { Rights } from '../parts/rights.ts'
import { Merger, type Plan } from './merger.ts'
import type { Replica } from './replica.ts'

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

export const leaseMsOf = ({ timings }: Pick<Surroundings, 'timings'>) => Math.min(maxLeaseMs, timings().uploadLeaseMs)

class EpochClosed extends Error {}

/** The version that a plan's changes got, which is undefined if it had none, or why it was refused. */
export type Verdict = { version: number | undefined } | { error: unknown }

export interface CommitterParts {
  session: Pick<Surroundings, 'random' | 'timings'>
  log: Pick<VaultLog, 'state' | 'placement' | 'append'>
  catalog: Catalog
  keyring: Pick<Keyring, 'find'>
  epochs: Pick<Epochs, 'writable'>
  rights: Pick<Rights, 'require'>
  replica: Pick<Replica, 'readEntries'>
}

/** Turns changes to files into entries of the log. */
export class Committer {
  readonly #parts: CommitterParts

  constructor(parts: CommitterParts) {
    this.#parts = parts
  }

  /** How long the log holds a segment that no file names yet. */
  get leaseMs(): number {
    return leaseMsOf(this.#parts.session)
  }

  /**
   * Appends an entry with an encrypted part, and with the shipment's segments. `draft` runs against the catalog as it
   * stands just before the entry, again for each slot that is tried. Returns the entry's number, if one was needed.
   */
  async writeEntry(
    shipment: Shipment | undefined,
    signal: AbortSignal | undefined,
    draft: (state: VaultState, timeMs: number) => Draft | undefined,
  ): Promise<number | undefined> {
    const { session, log, keyring, epochs, rights, replica } = this.#parts
    for (;;) {
      try {
        const seq = await log.append(async (state, timeMs) => {
          if (state.removal) throw new NotFoundError('the vault was removed')
          rights.require('write', 'owner', 'writer')
          await replica.readEntries()
          const { stored, chunks } = shipment?.cargo(state) ?? { stored: [], chunks: [] }
          const drafted = draft(state, timeMs)
          if (!drafted) return undefined
          const epoch = latestEpochNumber(state)
          const key = state.epochOpen ? await keyring.find(epoch) : undefined
          if (!key || stored.some(({ segment }) => segment.epoch !== epoch)) throw new EpochClosed()
          const { leaseMs } = this
          return {
            actions: [...(stored.length > 0 ? [{ type: 'store', stored, leaseMs } as const] : []), ...drafted.actions],
            secret: sealChanges(
              key,
              { ...drafted.changes, chunks: chunks.length > 0 ? chunks : undefined },
              session.random,
            ),
            approver: drafted.approver,
          }
        }, signal)
        await replica.readEntries()
        shipment?.cargo(log.state)
        return seq
      } catch (error) {
        if (!(error instanceof EpochClosed)) throw error
        await epochs.writable()
        await shipment?.reseal()
      }
    }
  }

  /** Commits plans in as few entries as their paths allow. Each is applied whole, or not at all. */
  async commitAll(shipment: Shipment | undefined, plans: readonly Plan[], signal?: AbortSignal): Promise<Verdict[]> {
    const verdicts = new Map<number, Verdict>()
    while (verdicts.size < plans.length) {
      const round = new Map<number, 'changed' | Verdict>()
      try {
        const version = await this.writeEntry(shipment, signal, (state) => {
          round.clear()
          const merger = new Merger(this.#parts, {
            segments: shipment?.cargo(state).stored.map(({ segment }) => segment.id) ?? [],
            resolve: (content) => shipment?.resolve(content) ?? content,
          })
          for (const [index, plan] of plans.entries()) {
            if (verdicts.has(index)) continue
            try {
              const fate = merger.take(plan)
              if (fate !== 'later') round.set(index, fate === 'changed' ? fate : { version: undefined })
            } catch (error) {
              if (error instanceof RottenRowError) throw error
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

  async commit(shipment: Shipment | undefined, plan: Plan, signal?: AbortSignal) {
    const [verdict] = await this.commitAll(shipment, [plan], signal)
    if (verdict && 'error' in verdict) throw verdict.error
    return verdict?.version
  }
}
