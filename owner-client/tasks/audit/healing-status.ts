import type { PeerId } from '../../../crypto/ids.ts'
import { describeHealed } from '../../../protocol/heal/describe.ts'
import { mayBeSeated } from '../../../protocol/log/heal-rules.ts'
import type { Healed, Order } from '../../../protocol/log/plan.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'
import { answering } from './spares.ts'

const maxSparesCounted = 8

export interface HealingStatus extends Order {
  /** Key servers that answer and could take a seat. No more than 8 are counted. */
  spares: PeerId[]
  /** When all shares were last made new. Null in format 1. */
  renewedMs: number | null
  /** The latest that the key servers made by themselves, newest first. `strew log` has them all. */
  changes: (Healed & { text: string })[]
}

export async function healingStatus(session: Session, state: VaultState, signal?: AbortSignal): Promise<HealingStatus> {
  const { healing, committee, format } = state
  if (!healing) return { heal: 'off', successors: [], spares: [], renewedMs: null, changes: [] }
  const { order, renewedMs, changes } = healing
  const ready = await session.directory.ready('keyserver', 1, signal).catch(() => [])
  const hopeful = ready.filter(
    (peer) => peer.format >= format && !committee.servers.includes(peer.id) && mayBeSeated(order, peer.id),
  )
  return {
    ...order,
    spares: await answering(session, hopeful.slice(0, maxSparesCounted), signal),
    renewedMs,
    changes: changes.toReversed().map((change) => ({ ...change, text: describeHealed(session.directory, change) })),
  }
}
