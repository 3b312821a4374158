import * as z from 'zod'
import { DamagedError } from '../../crypto/errors.ts'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { method } from '../../network/rpc.ts'
import { type Decided, isDecision } from './ballots.ts'
import { type EntryBody, entryHash } from './entry.ts'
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
 * that entry's body. Each is the owner's, and a majority of the servers in charge voted for it, so they found it valid.
 */
export function followLineage(first: VaultState, lineage: readonly Decided[]): EntryBody | undefined {
  let { servers } = first.committee
  let last: EntryBody | undefined
  for (const { entry, decision } of lineage) {
    const { body, device } = openEntry(entry)
    if (device?.user !== first.owner) throw new DamagedError(`entry ${body.seq} is not the owner's`)
    const slot = { vault: first.id, seq: body.seq }
    if (body.seq <= (last?.seq ?? 0) || !decision || !isDecision(decision, servers, slot, entryHash(entry))) {
      throw new DamagedError(`entry ${body.seq} was not decided by the vault's key servers`)
    }
    for (const action of body.actions) if (action.type === 'epoch') servers = action.committee?.servers ?? servers
    last = body
  }
  return last
}
