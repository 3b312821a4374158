import { predictAnswer, repaysTokens } from '../../crypto/audit/tokens.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { kindOf, messageOf, present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import { call } from '../../network/rpc.ts'
import { addressOf } from '../log/protocol.ts'
import type { Placement } from '../log/state.ts'
import { blocksAt } from '../pieces/coding.ts'
import { SourcesFailed, stripeWindows } from '../pieces/windows.ts'
import { BatchMaker, renewalCount } from './batches.ts'
import { auditMethods, type Flaw, wholeAnswer } from './protocol.ts'
import { flawReasons } from './roll-call.ts'
import { collectorFor, type Verifier } from './verifier.ts'

/** A holder may have to read its whole piece, behind other work. */
const challengeTimeoutMs = 60_000

/** `unjudged`: it answered, and too few others are sound to tell whether rightly. */
export type Verdict =
  | { status: 'sound' | 'unjudged' }
  | { status: 'silent'; error: unknown }
  | { status: 'flawed'; flaw: Flaw; reason: string }

export interface Examination {
  verdicts: Map<PeerId, Verdict>
  /** Whether damage, and not absence alone, keeps it from being read. */
  unreadable: boolean
}

type Holders = Placement['holders']

interface Question {
  seed: Uint8Array
  whole: boolean
  expected(point: number): Uint8Array | undefined
}

async function challenge(verifier: Verifier, segment: Placement, holders: Holders, question: Question) {
  const { place, log, signal } = verifier
  const { seed, whole } = question
  const judge = async ({ peer, point, tagKey }: Holders[number]): Promise<Verdict> => {
    const request = { ...addressOf(log.state), segment: segment.id, point, seed, whole, tagKey }
    const reply = await call(place, peer, auditMethods.challenge, request, { signal, timeoutMs: challengeTimeoutMs })
    if (reply.status !== 'answered') return { status: 'flawed', flaw: reply.status, reason: flawReasons[reply.status] }
    const expected = question.expected(point)
    if (!expected) return { status: 'unjudged' }
    if (!equalBytes(expected, reply.answer))
      return { status: 'flawed', flaw: 'wrong', reason: 'its answer to the challenge is wrong' }
    if (tagKey && !reply.tagged) return { status: 'flawed', flaw: 'untagged', reason: 'it has lost its public tags' }
    return { status: 'sound' }
  }
  const verdicts = await Promise.all(
    holders.map(async (holder): Promise<[PeerId, Verdict]> => {
      return [holder.peer, await judge(holder).catch((error: unknown) => ({ status: 'silent', error }) as const)]
    }),
  )
  signal.throwIfAborted()
  return new Map(verdicts)
}

/** Fetches the ciphertext, checks it against the writer's hashes, and asks each holder about every byte of its piece. */
async function examineWhole(verifier: Verifier, segment: Placement, holders: Holders): Promise<Examination> {
  const { place, log, tokens, signal } = verifier
  const shape = shapeOf(segment)
  const seed = place.random(32)
  const points = holders.map(({ point }) => point)
  const answers = points.map(() => wholeAnswer(seed))
  const maker = repaysTokens(shape) ? new BatchMaker(shape, renewalCount(shape), place.random) : undefined
  const collector = collectorFor(verifier, segment, holders)
  let failure: SourcesFailed | undefined
  try {
    for await (const { firstStripe, stripes } of stripeWindows(collector, signal)) {
      maker?.add(firstStripe, stripes)
      for (const [i, blocks] of blocksAt(points, stripes).entries())
        for (const block of blocks) answers[i]?.update(block)
    }
    if (maker) tokens.keep(log.vault, segment.id, maker.finish())
  } catch (error) {
    if (!(error instanceof SourcesFailed)) throw error
    failure = error
  }
  const expected = (point: number) => (failure ? undefined : present(answers[points.indexOf(point)]).digest())
  const verdicts = await challenge(verifier, segment, holders, { seed, whole: true, expected })
  for (const [peer, error] of collector.failures) {
    if (kindOf(error) === 'damaged' && verdicts.get(peer)?.status !== 'flawed')
      verdicts.set(peer, { status: 'flawed', flaw: 'wrong', reason: messageOf(error) })
  }
  return { verdicts, unreadable: kindOf(failure?.cause) === 'damaged' }
}

/** Audits the pieces of `holders`: with a token where there is one, and otherwise whole, which renews the tokens. */
export async function examineSegment(
  verifier: Verifier,
  segment: Placement,
  holders: Holders,
  whole: boolean,
): Promise<Examination> {
  const token = whole ? undefined : verifier.tokens.take(verifier.log.state, segment.id)
  if (!token) return examineWhole(verifier, segment, holders)
  const expected = (point: number) => predictAnswer(token.sources, point)
  const verdicts = await challenge(verifier, segment, holders, { seed: token.challenge, whole: false, expected })
  const statuses = [...verdicts.values()].map(({ status }) => status)
  if (!statuses.includes('flawed') || statuses.filter((status) => status === 'sound').length >= segment.k)
    return { verdicts, unreadable: false }

  // No k pieces agree with a false token, so the writer's hashes decide between a lying writer and a ruined segment.
  const answering = holders.filter(({ peer }) => verdicts.get(peer)?.status !== 'silent')
  const second = await examineWhole(verifier, segment, answering)
  for (const [peer, verdict] of second.verdicts) if (verdict.status !== 'unjudged') verdicts.set(peer, verdict)
  return { verdicts, unreadable: second.unreadable }
}
