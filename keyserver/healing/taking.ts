import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError, DamagedError, InvalidError, present } from '../../crypto/errors.ts'
import { unlessMalformed } from '../../crypto/threshold/curve.ts'
import { combineCommitments, combineParts } from '../../crypto/threshold/redistribution.ts'
import { verifyKeyShare } from '../../crypto/threshold/sharing.ts'
import { call, type ReplyOf, type RequestOf } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { openDealing, openPart } from '../../protocol/heal/dealings.ts'
import { healMethods } from '../../protocol/heal/protocol.ts'
import { areDistinct } from '../../protocol/log/draft.ts'
import { checkConsents } from '../../protocol/log/heal-rules.ts'
import { generationOf, planHash, shareReceipt } from '../../protocol/log/plan.ts'
import { blameOf, gather } from '../../protocol/quorum.ts'
import { publicKeyOf } from '../logged-keys.ts'
import type { Logs } from '../logs.ts'
import type { ShareStore } from '../share-store.ts'

/** Fetches this server's part of each dealing, and keeps the share that they make if it is one of the vault's key. */
export async function takeShare(
  { logs, shares }: { logs: Logs; shares: ShareStore },
  place: PeerSurroundings,
  { dealings: offered, ...request }: RequestOf<typeof healMethods.take>,
  signal: AbortSignal,
): Promise<ReplyOf<typeof healMethods.take>> {
  const { vault, plan, consents } = request
  const { state } = logs.follower(vault)
  checkConsents(state, plan, consents)
  const servers = plan.change.kind === 'shares' ? plan.change.servers : []
  const index = servers.indexOf(place.transport.self) + 1
  const threshold = state.committee.commitments.length
  const dealings = offered.map((signed) => openDealing(signed, vault))
  const fit = dealings.every(
    (one) =>
      equalBytes(one.plan, planHash(vault, plan)) &&
      state.committee.servers.includes(one.dealer) &&
      one.index > 0 &&
      one.commitments.length === threshold,
  )
  if (index === 0 || !fit || dealings.length !== threshold || !areDistinct(dealings.map((one) => one.index)))
    throw new InvalidError('the dealings do not fit the plan')
  const commitments = combineCommitments(dealings)
  const committee = { servers, commitments, generation: generationOf(vault, plan, commitments) }
  if (!equalBytes(publicKeyOf(committee), publicKeyOf(state.committee)))
    throw new InvalidError("the dealings do not make the vault's key")

  const dealers = dealings.map(({ dealer }) => dealer)
  const { replies, failures } = await gather(dealers, async (dealer, i) => {
    const dealing = present(dealings[i])
    const { part: signed } = await call(
      place,
      dealer,
      healMethods.part,
      { ...request, dealing: dealing.id },
      { signal },
    )
    const given = openPart(signed, dealing)
    if (given.index !== index) throw new DamagedError("it gave another server's part")
    return { dealing, signed, index: dealing.index, part: given.part }
  })
  if (failures.length > 0) return { status: 'starved', failed: blameOf(failures) }
  const parts = replies.map(({ value }) => value)
  const share = unlessMalformed(() => combineParts(parts))
  if (!share || !verifyKeyShare(commitments, index, share)) {
    const wrong = parts.find(({ dealing, part }) => !verifyKeyShare(dealing.commitments, index, part))
    if (!wrong) throw new InvalidError('the dealings make no share')
    return { status: 'cheated', evidence: { dealing: wrong.dealing.signed, part: wrong.signed } }
  }

  // A share that is kept under a plan which has ended would never be erased.
  if (!equalBytes(present(logs.follower(vault).state.healing).basis, plan.basis))
    throw new ConflictError('the plan has ended')
  const isKept = shares.keepHealed(vault, committee, share)
  for (const secret of [share, ...parts.map(({ part }) => part)]) secret.fill(0)
  return isKept
    ? { status: 'taken', receipt: shareReceipt.sign(place.identity, committee.generation) }
    : { status: 'crowded' }
}
