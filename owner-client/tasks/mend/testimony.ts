import { present } from '../../../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../../../crypto/ids.ts'
import { call, type Line, type ReplyOf } from '../../../network/rpc.ts'
import { lastShared } from '../../../protocol/log/forks.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import { maxAskedSegments, witnessMethods } from '../../../protocol/log/witnesses.ts'
import { pieceMethods } from '../../../protocol/pieces/protocol.ts'
import { gather } from '../../../protocol/quorum.ts'

type Said = ReplyOf<typeof witnessMethods.ask>

/** What a storage peer knows of a branch that is not the chosen one. It cannot be verified. */
export interface Testimony {
  peer: PeerId
  rights: Said['rights']
  /** Its last entry in common with the chosen branch. */
  sharedSeq: number
  /** How many of its entries no key server or device in reach has. */
  unknownEntries: number
}

/** No one storage peer is believed, unless the vault has no other. */
export const witnessesNeeded = ({ settings }: VaultState) => Math.min(2, settings.n)

/** Has storage peers read the log now, however far their own copy goes, and so hear of any ruling. */
export async function refreshViews(line: Line, state: VaultState, peers: readonly PeerId[], signal?: AbortSignal) {
  const request = { ...addressOf(state), seq: Number.MAX_SAFE_INTEGER }
  await gather(peers, (peer) => call(line, peer, pieceMethods.refresh, request, { signal }))
}

/** Where each storage peer's copy of the log ends. */
export async function askWitnesses(line: Line, state: VaultState, peers: readonly PeerId[], signal?: AbortSignal) {
  await refreshViews(line, state, peers, signal)
  const request = { vault: state.id, seq: Number.MAX_SAFE_INTEGER }
  const { replies } = await gather(peers, (peer) => call(line, peer, witnessMethods.ask, request, { signal }))
  signal?.throwIfAborted()
  return replies
}

/** The word of the witnesses whose log is not part of `chosen`. `others` are the other branches that are at hand. */
export async function testimonies(
  line: Line,
  vault: VaultId,
  said: readonly { peer: PeerId; value: Said }[],
  chosen: Ledger,
  others: readonly Ledger[],
): Promise<Testimony[]> {
  const differing = said.filter(({ value: { seq, hash } }) => hash && !chosen.has(vault, { seq, hash }))
  const { replies } = await gather(
    differing.map(({ peer }) => peer),
    async (peer, position) => {
      const { seq: lastSeq, rights } = present(differing[position]).value
      const sharedWith = (ledger: Ledger) =>
        lastShared(lastSeq + 1, async (seq) => {
          if (seq > (ledger.state(vault)?.head.seq ?? 0)) return false
          if (!ledger.hashAt(vault, seq)) return undefined
          const { hash } = await call(line, peer, witnessMethods.ask, { vault, seq })
          return hash !== undefined && ledger.has(vault, { seq, hash })
        })
      const [sharedSeq = 0, ...rest] = await Promise.all([chosen, ...others].map(sharedWith))
      return { peer, rights, sharedSeq, unknownEntries: lastSeq - Math.max(sharedSeq, ...rest) }
    },
  )
  return replies.map(({ value }) => value)
}

/** The segments that the chosen branch has, and that another one has given up, so that their pieces may be freed. */
export async function givenUpElsewhere(
  line: Line,
  { ledger, state }: { ledger: Ledger; state: VaultState },
  others: readonly Ledger[],
  witnesses: readonly PeerId[],
): Promise<Set<SegmentId>> {
  const vault = state.id
  const gone = new Set<SegmentId>()
  const ids = ledger
    .placements(vault)
    .map(({ id }) => id)
    .toArray()
  for (let at = 0; at < ids.length && others.length + witnesses.length > 0; at += maxAskedSegments) {
    const segments = ids.slice(at, at + maxAskedSegments)
    const { replies } = await gather(
      witnesses,
      async (peer) =>
        new Set((await call(line, peer, witnessMethods.ask, { vault, seq: Number.MAX_SAFE_INTEGER, segments })).gone),
    )
    for (const id of segments) {
      const isWitnessed = replies.filter(({ value }) => value.has(id)).length >= witnessesNeeded(state)
      if (isWitnessed || others.some((other) => other.segment(vault, id)?.status === 'gone')) gone.add(id)
    }
  }
  return gone
}
