import type { PeerId } from '../../crypto/ids.ts'
import type { KnownPeer } from '../../network/directory.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { WatchedRole } from '../../protocol/heal/protocol.ts'
import { mayBeSeated } from '../../protocol/log/heal-rules.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { rankPeers } from '../../protocol/placement.ts'
import { gather } from '../../protocol/quorum.ts'
import type { Watch } from './watch.ts'

export interface Vacancy {
  role: WatchedRole
  /** The key servers that give up their seats. */
  leaving: readonly PeerId[]
  wanted: number
  /** Peers to consider that this server may not have met. They get no advantage from it. */
  suggested: readonly PeerId[]
}

/**
 * The first of those who could fill a vacancy, and who answer this server that they would. The order is by zone and by
 * a hash of the vault's and the peer's IDs, so every key server finds the same one, and none can choose.
 */
export async function lineOfSuccession(
  { directory }: PeerSurroundings,
  watch: Watch,
  { id: vault, format, committee, auditor, healing }: VaultState,
  { role, leaving, wanted, suggested }: Vacancy,
  signal: AbortSignal,
): Promise<KnownPeer[]> {
  const isSeat = role === 'keyserver'
  const taken = isSeat ? committee.servers : auditor ? [auditor.peer] : []
  const staying = isSeat ? taken.filter((server) => !leaving.includes(server)) : []
  const zones = staying.flatMap((server) => directory.known(server)?.zone ?? [])
  const isAllowed = (peer: PeerId) =>
    !taken.includes(peer) && healing && (taken.length === 0 || mayBeSeated(healing.order, peer))
  const willing = new Map<PeerId, boolean>()
  const ask = async (peer: PeerId) => {
    const pulse = await watch.ask(peer, role)
    willing.set(
      peer,
      pulse !== undefined && !pulse.draining && !pulse.full && (directory.known(peer)?.format ?? 1) >= format,
    )
  }
  const listed = (healing?.order.successors ?? []).filter((peer) => directory.known(peer)?.roles.includes(role) ?? true)
  const named = [...new Set([...suggested, ...listed])].filter(isAllowed)
  await gather(named, ask)
  for (;;) {
    const refusing = [...willing.values()].filter((is) => !is).length
    const ready = await directory.ready(
      role,
      taken.filter((peer) => watch.answers(peer)).length + wanted + refusing,
      signal,
    )
    const known = [...new Set([...ready.map(({ id }) => id), ...willing.keys()])]
    const hopeful = known.flatMap(
      (peer) => (isAllowed(peer) && willing.get(peer) !== false && directory.known(peer)) || [],
    )
    const first = rankPeers(hopeful, vault, zones).slice(0, wanted)
    const unasked = first.flatMap(({ id }) => (willing.has(id) ? [] : id))
    if (unasked.length === 0) return first
    await gather(unasked, ask)
    signal.throwIfAborted()
  }
}
