import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import { call, isUnknownMethod, type Line } from '../../network/rpc.ts'
import { keyMethods } from '../keys/protocol.ts'
import type { VaultState } from '../log/state.ts'

export const shareFlawReasons = {
  lost: 'it has lost its share',
  damaged: 'its share is damaged on its disk',
  wrong: 'its share does not match the commitments',
}
export type ShareFlaw = keyof typeof shareFlawReasons

/** `unchecked`: it answered, and its release cannot prove a share to this caller. `full`: it votes for no new data. */
export type ShareVerdict =
  { status: 'sound' | 'unchecked' | ShareFlaw; full: boolean } | { status: 'silent'; error: unknown }

export const isShareFlaw = (status: string): status is ShareFlaw => Object.hasOwn(shareFlawReasons, status)

/** What a server's refusal to give a decryption share admits, if anything. */
export function shareFlawIn(error: unknown): ShareFlaw | undefined {
  if (kindOf(error) === 'damaged') return 'damaged'
  const hasNone = kindOf(error) === 'not-found' && /holds no share|does not keep this vault/.test(messageOf(error))
  return hasNone ? 'lost' : undefined
}

/** A device has a certificate, and the auditor has none. */
type Place = Line & { random: Random; certificate: unknown }

/** For a server that has no `keys.prove`: a member may be given a decryption share, which shows as much. */
async function standIn(place: Place, state: VaultState, server: PeerId, signal?: AbortSignal) {
  const capsule = state.epochs.at(-1)?.capsule
  if (!place.certificate || !capsule) return 'unchecked'
  const { isDecryptionShare } = await import('../../crypto/threshold/capsule.ts')
  const { servers, commitments, generation } = state.committee
  const request = { vault: state.id, epoch: capsule.epoch, capsuleId: capsule.id, generation, ask: 0, skip: [] }
  try {
    const { share } = await call(place, server, keyMethods.share, request, { signal })
    const partial = { index: servers.indexOf(server) + 1, share }
    return isDecryptionShare(state.id, capsule.id, commitments, partial) ? 'sound' : 'wrong'
  } catch (error) {
    const flaw = shareFlawIn(error)
    if (!flaw) throw error
    return flaw
  }
}

/** Has each of a vault's key servers, or of `some`, prove that it holds its share. */
export async function examineShares(
  place: Place,
  state: VaultState,
  signal?: AbortSignal,
  some: readonly PeerId[] = state.committee.servers,
): Promise<Map<PeerId, ShareVerdict>> {
  const { committee } = state
  const request = { vault: state.id, seq: state.head.seq, committee, nonce: place.random(32) }
  const proofs: { server: PeerId; index: number; proof: Uint8Array; full: boolean }[] = []
  const judge = async (server: PeerId, index: number): Promise<ShareVerdict> => {
    try {
      const reply = await call(place, server, keyMethods.prove, request, { signal })
      if (reply.status === 'lost') return { status: 'lost', full: false }
      if (reply.status === 'proved') proofs.push({ server, index, proof: reply.proof, full: reply.full })
      return { status: reply.status === 'proved' ? 'sound' : 'damaged', full: reply.full }
    } catch (error) {
      if (!isUnknownMethod(error)) throw error
      return { status: await standIn(place, state, server, signal), full: false }
    }
  }
  const asking = some.map(async (server): Promise<[PeerId, ShareVerdict]> => {
    return [
      server,
      await judge(server, committee.servers.indexOf(server) + 1).catch(
        (error: unknown) => ({ status: 'silent', error }) as const,
      ),
    ]
  })
  // The curve loads while the key servers work.
  const { wrongShareProofs } = await import('../../crypto/threshold/share-proof.ts')
  const verdicts = new Map(await Promise.all(asking))
  signal?.throwIfAborted()
  for (const { server, full } of wrongShareProofs({ commitments: committee.commitments, nonce: request.nonce }, proofs))
    verdicts.set(server, { status: 'wrong', full })
  return verdicts
}

/** The servers that cannot prove their share, each with the reason. */
export function failedShares(verdicts: ReadonlyMap<PeerId, ShareVerdict>): { peer: PeerId; reason: string }[] {
  return [...verdicts].flatMap(([peer, { status }]) =>
    isShareFlaw(status) ? { peer, reason: shareFlawReasons[status] } : [],
  )
}
