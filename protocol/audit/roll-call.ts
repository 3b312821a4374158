import type { PeerId } from '../../crypto/ids.ts'
import { call, type Line } from '../../network/rpc.ts'
import { forEach } from '../../platform/turns.ts'
import { addressOf } from '../log/protocol.ts'
import type { Placement, VaultState } from '../log/state.ts'
import { auditMethods, type Finding, type Holdings } from './protocol.ts'
import { holds, type Verifier } from './verifier.ts'

const peersAtOnce = 64

export const flawReasons = { lost: 'it has lost its piece', damaged: 'its piece is damaged on its disk' }
export const codewordFlawReasons = { lost: 'it has lost its codeword', damaged: 'its codeword is damaged' }

/** Who answered, and what they said. Absence is no verdict on a peer's pieces. */
export interface Roll {
  present: Map<PeerId, Holdings>
  absent: Map<PeerId, unknown>
}

/** Every peer that the log gives a piece or a codeword. */
export function holdersOf(state: VaultState, placements: Iterable<Placement>): Set<PeerId> {
  const peers = new Set(state.epochs.flatMap(({ holders }) => holders))
  for (const { holders } of placements) for (const { peer } of holders) peers.add(peer)
  return peers
}

/** `ifKnown` is for peers that the log may give nothing. */
export async function callRoll(
  line: Line,
  state: VaultState,
  peers: Iterable<PeerId>,
  signal?: AbortSignal,
  { ifKnown = false } = {},
) {
  const roll: Roll = { present: new Map(), absent: new Map() }
  await forEach(new Set(peers), peersAtOnce, (peer) =>
    call(line, peer, auditMethods.holdings, { ...addressOf(state), ifKnown }, { signal }).then(
      (holdings) => void roll.present.set(peer, holdings),
      (error: unknown) => void roll.absent.set(peer, error),
    ),
  )
  signal?.throwIfAborted()
  return roll
}

/** What holders have found lost or damaged by themselves. */
export function confessions({ present }: Roll): Finding[] {
  return [...present].flatMap(([peer, { damaged, inventory }]) => {
    const lost = new Set(inventory?.lost)
    const pieces = damaged.map((subject): Finding => {
      const flaw = lost.has(subject) ? 'lost' : 'damaged'
      return { subject, peer, flaw, reason: flawReasons[flaw] }
    })
    const codewords = (inventory?.codewords ?? []).map(
      ({ epoch, flaw }): Finding => ({ subject: epoch, peer, flaw, reason: codewordFlawReasons[flaw] }),
    )
    return [...pieces, ...codewords]
  })
}

/** Brings a verifier's findings in line with the log and with what the holders said. */
export function noteRoll({ place, log, records }: Verifier, roll: Roll): void {
  const known = new Map(records.findings().map(({ subject, peer, flaw }) => [`${subject}/${peer}`, flaw]))
  const news = confessions(roll).filter(({ subject, peer, flaw }) => known.get(`${subject}/${peer}`) !== flaw)
  records.database.transaction(() => {
    for (const finding of news) records.find(finding, place.clock.now())
    records.keepOnly((subject, peer) => holds(log, subject, peer))
  })
}
