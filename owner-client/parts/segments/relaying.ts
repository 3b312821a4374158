import { predictRelayAnswer, RelayCheck } from '../../../crypto/audit/relay-check.ts'
import { equalBytes } from '../../../crypto/bytes.ts'
import { DamagedError, kindOf, present } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import type { Method } from '../../../network/rpc.ts'
import type { Holder, Receipt } from '../../../protocol/log/entry.ts'
import type { Addressed } from '../../../protocol/log/protocol.ts'
import { blocksAt, isSignedPart, partDigest } from '../../../protocol/pieces/coding.ts'
import { pieceMethods, type RelayedPart } from '../../../protocol/pieces/protocol.ts'
import type { Warn } from '../naming.ts'
import type { SealedSegment } from './sealed-segment.ts'

const maxDraws = 16

/** A segment that is being placed, as a round of relayed coding sees it. */
export interface Placing {
  readonly sealed: SealedSegment
  readonly address: Addressed
  /** The rows that have a holder. */
  readonly points: number[]
  ask<Request, Reply>(peer: PeerId, method: Method<Request, Reply>, request: Request): Promise<Reply>
  combine(peer: PeerId, relayTo: Holder[]): Promise<void>
  accept(peer: PeerId, receipt: Receipt | undefined): void
  retry(peer: PeerId): void
  fail(peer: PeerId, error: unknown): void
}

async function drawRows(placer: Placing, peers: readonly PeerId[], relay: PeerId): Promise<Holder[]> {
  const drawn: Holder[] = []
  const taken = () => [...placer.points, ...drawn.map(({ point }) => point)]
  const draw = async (peer: PeerId) => {
    for (let draws = 0; draws < maxDraws; draws++) {
      const request = { ...placer.address, segment: placer.sealed.segment, taken: taken(), relay }
      const { point } = await placer.ask(peer, pieceMethods.draw, request)
      if (!taken().includes(point)) return void drawn.push({ peer, point })
    }
    throw new DamagedError('it keeps drawing rows that are taken')
  }
  await Promise.all(peers.map((peer) => draw(peer).catch((error: unknown) => placer.fail(peer, error))))
  return drawn
}

/** Whether the relay signed blocks that are not the right combination. */
function provesRelayWrong(
  { address, sealed }: Placing,
  relay: PeerId,
  point: number,
  parts: readonly RelayedPart[],
): boolean {
  return parts.some((part) => {
    const stripes = sealed.stripes(part.firstStripe, part.stripes)
    if (stripes.length === 0 || !isSignedPart(relay, { vault: address.vault, segment: sealed.segment.id, point }, part))
      return false
    return !equalBytes(part.digest, partDigest(present(blocksAt([point], stripes)[0])))
  })
}

/**
 * Relayed coding: the first of the coders combines for the rows that the others drew. The writer then checks each
 * relayed piece, and a peer whose piece fails or never came collects the blocks itself.
 */
export async function relayRound(
  placer: Placing,
  [first, ...others]: readonly PeerId[],
  random: Random,
  warn: Warn,
): Promise<void> {
  const { address, sealed } = placer
  const relay = present(first)
  const targets = await drawRows(placer, others, relay)
  await placer.combine(relay, targets)

  const seed = random(32)
  const request = { vault: address.vault, segment: sealed.segment.id, seed }
  const settled = Promise.allSettled(targets.map(({ peer }) => placer.ask(peer, pieceMethods.check, request)))
  const check = new RelayCheck(seed, sealed.shape, sealed.shape.k)
  for (const [index, stripe] of sealed.stripes().entries()) check.add(index, stripe)
  const sources = check.finish()

  let relayLied = false
  for (const [i, result] of (await settled).entries()) {
    const { peer, point } = present(targets[i])
    try {
      if (result.status === 'rejected') throw result.reason
      const { answer, receipt, parts } = result.value
      if (equalBytes(answer, predictRelayAnswer(sources, point))) {
        placer.accept(peer, receipt.point === point ? receipt : undefined)
      } else if (provesRelayWrong(placer, relay, point, parts)) {
        relayLied = true
        placer.retry(peer)
      } else {
        warn('holds a wrong piece, and cannot show that it was sent one', peer)
        throw new DamagedError('its piece failed the check')
      }
    } catch (error) {
      if (kindOf(error) === 'not-found') placer.retry(peer)
      else placer.fail(peer, error)
    }
  }
  if (!relayLied) return
  warn('relayed a wrong piece, and signed it', relay)
  placer.fail(relay, new DamagedError('it relayed a wrong piece'))
}
