import * as z from 'zod'
import { DamagedError } from '../../crypto/errors.ts'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { method } from '../../network/rpc.ts'
import { type Decided, isDecision } from './ballots.ts'
import { type EntryBody, entryHash } from './entry.ts'
import { committeeIn } from './heal-rules.ts'
import { openEntry } from './rules.ts'
import { placementSchema, type VaultState, vaultStateSchema } from './state.ts'

export const maxSnapshotSegments = 1024

/**
 * A key server's word for the vault as it is now, and for where the latest checkpoint's snapshot lies. It serves only
 * to fetch the snapshot, which the owner's entry vouches for.
 */
export const checkpointMethod = method(
  'log',
  'checkpoint',
  z.object({ vault: vaultIdSchema }),
  z.object({
    latest: z
      .object({ state: vaultStateSchema, placements: z.array(placementSchema).max(maxSnapshotSegments) })
      .optional(),
  }),
)

/**
 * Follows a vault from its first key servers, through each entry that changed them, to one later entry, and returns
 * that entry's body. A majority of the servers in charge voted for each, so they found it valid. All are the owner's,
 * but for those by which the key servers healed.
 */
export function followLineage(first: VaultState, lineage: readonly Decided[]): EntryBody | undefined {
  let { servers } = first.committee
  let last: EntryBody | undefined
  for (const { entry, decision } of lineage) {
    const { body, device } = openEntry(entry)
    const heals = !device && body.actions.some(({ type }) => type === 'heal') && entry !== lineage.at(-1)?.entry
    if (!heals && device?.user !== first.owner) throw new DamagedError(`entry ${body.seq} is not the owner's`)
    const slot = { vault: first.id, seq: body.seq }
    if (body.seq <= (last?.seq ?? 0) || !decision || !isDecision(decision, servers, slot, entryHash(entry))) {
      throw new DamagedError(`entry ${body.seq} was not decided by the vault's key servers`)
    }
    for (const action of body.actions) servers = committeeIn(first.id, action)?.servers ?? servers
    last = body
  }
  return last
}
