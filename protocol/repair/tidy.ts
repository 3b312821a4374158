import type { PeerId, SegmentId } from '../../crypto/ids.ts'
import { call, type Line } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import type { Roll } from '../audit/roll-call.ts'
import type { Action } from '../log/entry.ts'
import { addressOf } from '../log/protocol.ts'
import type { VaultLog } from '../log/vault-log.ts'
import { pieceMethods } from '../pieces/protocol.ts'
import { gather } from '../quorum.ts'

const maxVoidsPerEntry = 10_000
const maxBumpsPerEntry = 1000

export interface Tidied {
  /** Abandoned uploads, logged or not. */
  voided: SegmentId[]
  /** Segments of which an interrupted repair left a piece that the log never took. */
  strays: SegmentId[]
  purged: boolean
}

/** Has peers act on the log's last entry now. One that misses this does so at its next sweep. */
export async function tellHolders(line: Line, log: VaultLog, peers: Iterable<PeerId>, signal?: AbortSignal) {
  await log.flush()
  const address = addressOf(log.state)
  await gather([...new Set(peers)], (peer) => call(line, peer, pieceMethods.refresh, address, { signal }))
}

/** The segments of which every peer that has an unlogged piece has had it for a whole lease. */
function overdue({ present }: Roll, leaseMs: number): SegmentId[] {
  const pieces = [...present.values()].flatMap(({ unlogged }) => unlogged)
  // One peer's word is not enough while another contradicts it, or a liar could void uploads that are under way.
  return [...Map.groupBy(pieces, ({ segment }) => segment)]
    .filter(([, own]) => own.every(({ ageMs }) => ageMs >= leaseMs))
    .map(([segment]) => segment)
}

/** Logs the entry that lets peers free what nobody will come back for. `log` is the owner's or the auditor's. */
export async function tidy(place: Surroundings, log: VaultLog, roll: Roll, signal?: AbortSignal): Promise<Tidied> {
  const { ledger, vault } = log
  const unlogged = overdue(roll, place.timings().uploadLeaseMs)
  let tidied: Tidied = { voided: [], strays: [], purged: false }
  const plan = (timeMs: number): Action[] => {
    const { removal } = log.state
    tidied = { voided: [], strays: [], purged: removal?.purged === false && removal.purgeAtMs <= timeMs }
    if (removal?.purged || tidied.purged) return tidied.purged ? [{ type: 'purge' }] : []
    const lapsed = ledger.placements(vault).filter(({ status, untilMs }) => status === 'pending' && untilMs <= timeMs)
    const unknown = unlogged.filter((id) => !ledger.segment(vault, id))
    const voided = [...lapsed.map(({ id }) => id), ...unknown].slice(0, maxVoidsPerEntry)
    const strays = unlogged
      .filter((id) => ledger.placement(vault, id) && !voided.includes(id))
      .slice(0, maxBumpsPerEntry)
    tidied = { voided, strays, purged: false }
    // A receipt is good for one revision, so a move of nothing tells the stray's holder that it may free it.
    const bumps = strays.map((segment): Action => ({ type: 'move', segment, drop: [], add: [] }))
    return voided.length > 0 ? [{ type: 'void', segments: voided }, ...bumps] : bumps
  }
  if (plan(place.clock.now()).length === 0) return tidied
  const seq = await log.append((_, timeMs) => {
    const actions = plan(timeMs)
    return actions.length > 0 ? { actions } : undefined
  }, signal)
  if (seq !== undefined) await tellHolders(place, log, roll.present.keys(), signal)
  return tidied
}
