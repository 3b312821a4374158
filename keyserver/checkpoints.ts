import { present } from '../crypto/errors.ts'
import { type Route, route } from '../network/rpc.ts'
import { checkpointMethod, maxSnapshotSegments } from '../protocol/log/checkpoints.ts'
import { entryRecord } from '../protocol/log/entry.ts'
import type { Logs } from './logs.ts'

export function checkpointRoute(logs: Logs): Route {
  return route(checkpointMethod, async ({ vault }, { caller }) => {
    const state = await logs.admit(vault, caller, 'party')
    if (state.checkpointSeq === undefined) return {}
    const { actions } = entryRecord.peek(present(logs.ledger.entryAt(vault, state.checkpointSeq)).entry.signed)
    const segments = actions
      .flatMap((action) => (action.type === 'refer' ? action.segments : []))
      .slice(0, maxSnapshotSegments)
    return { latest: { state, placements: segments.flatMap((id) => logs.ledger.placement(vault, id) ?? []) } }
  })
}
