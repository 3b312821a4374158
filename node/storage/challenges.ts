import { TokenAnswer } from '../../crypto/audit/tokens.ts'
import { NotFoundError } from '../../crypto/errors.ts'
import { type ReplyOf, type RequestOf, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { Budget } from '../../platform/turns.ts'
import { auditMethods, wholeAnswer } from '../../protocol/audit/protocol.ts'
import { maxStripesPerCall } from '../../protocol/pieces/protocol.ts'
import { runsOf } from '../../protocol/pieces/windows.ts'
import type { PieceReader } from './piece-file.ts'
import type { PieceStore } from './piece-store.ts'
import type { Tags } from './tags.ts'
import { hasStanding, type Views } from './views.ts'

const maxChallengesAtOnce = 4

/** Undefined if a block is damaged. */
async function answerToken(piece: PieceReader, seed: Uint8Array): Promise<Uint8Array | undefined> {
  const answer = new TokenAnswer(seed, piece.shape)
  const runs = Map.groupBy(answer.stripes, (stripe, i) => `${stripe - i}/${Math.floor(stripe / maxStripesPerCall)}`)
  for (const [first = 0, ...rest] of runs.values()) {
    for (const [i, block] of (await piece.blocks(first, rest.length + 1)).entries()) {
      if (!block) return undefined
      answer.add(first + i, block)
    }
  }
  return answer.finish()
}

async function answerWhole(piece: PieceReader, seed: Uint8Array): Promise<Uint8Array | undefined> {
  const answer = wholeAnswer(seed)
  for (const { firstStripe, count } of runsOf(piece.shape.stripes, maxStripesPerCall)) {
    for (const block of await piece.blocks(firstStripe, count)) {
      if (!block) return undefined
      answer.update(block)
    }
  }
  return answer.digest()
}

/** Answers audits, for members and the auditor. Only a reply, never an error, says that a piece is lost or damaged. */
export function challengeRoute(pieces: PieceStore, tags: Tags, views: Views, place: PeerSurroundings): Route {
  const running = new Budget(maxChallengesAtOnce)

  async function respond(
    request: RequestOf<typeof auditMethods.challenge>,
  ): Promise<ReplyOf<typeof auditMethods.challenge>> {
    const { vault, segment, point, seed, whole, tagKey } = request
    await using piece = await pieces.open(vault, segment, point)
    // Damage that is known is owned up to even if the sample would miss it.
    const isSound = pieces.find(vault, segment, point)?.damaged ? await piece.isSound() : await piece.hashes()
    const answer = isSound && (await (whole ? answerWhole : answerToken)(piece, seed))
    pieces.markDamaged(vault, segment, point, !answer)
    if (!answer) return { status: 'damaged' }
    return { status: 'answered', answer, tagged: tagKey !== undefined && tags.has(request, tagKey) }
  }

  return route(auditMethods.challenge, async (request, { caller, signal }) => {
    await views.admit(request, caller, hasStanding(caller, 'owner', 'writer', 'reader', 'auditor'))
    place.journal.count('challenges_total')
    return running
      .run(1, () => respond(request), signal)
      .catch((error: unknown) => {
        if (error instanceof NotFoundError) return { status: 'lost' } as const
        throw error
      })
  })
}
