import { DamagedError, present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import type { ActionOf, Holder, Receipt } from '../log/entry.ts'
import { addressOf } from '../log/protocol.ts'
import { isReceipt } from '../log/receipts.ts'
import type { Placement } from '../log/state.ts'
import { pieceMethods } from '../pieces/protocol.ts'
import { issueWarrant } from '../pieces/warrant.ts'
import { SourcesFailed } from '../pieces/windows.ts'
import { nameOf } from '../quorum.ts'
import type { Need, Pass } from './pass.ts'
import type { Builder } from './remedies.ts'

/** A peer that is alive may queue a piece behind others for this long. */
const rebuildTimeoutMs = 30 * 60_000

type Blame = { peer: PeerId; reason: string }[]

/** Has storage peers rebuild one segment's pieces from each other. No piece passes through here. */
export class PieceBuilder implements Builder {
  readonly #pass: Pass
  readonly #segment: Placement
  readonly #drop: PeerId[] = []
  readonly #add: Receipt[] = []
  readonly #mended = new Set<PeerId>()
  /** How many pieces the new holders were sent to fetch. */
  fetchedPieces = 0

  constructor(pass: Pass, segment: Placement) {
    this.#pass = pass
    this.#segment = segment
  }

  get action(): ActionOf<'move'> {
    return { type: 'move', segment: this.#segment.id, drop: this.#drop, add: this.#add }
  }

  /** Tries the sound pieces first. A damaged one still has good stripes, so the second try has them all. */
  async #withSources<T>(to: PeerId, build: (sources: Holder[]) => Promise<{ built: T | undefined; failed: Blame }>) {
    const pass = this.#pass
    const { id, k, holders } = this.#segment
    const all = holders.filter(({ peer }) => pass.isPresent(peer)).map(({ peer, point }) => ({ peer, point }))
    const sound = all.filter(({ peer }) => peer !== to && (pass.isSound(id, peer) || this.#mended.has(peer)))
    let blame: Blame = []
    for (const sources of sound.length >= k && sound.length < all.length ? [sound, all] : [all]) {
      const { built, failed } = await build(sources)
      if (built !== undefined) return built
      blame = failed
    }
    const reasons = blame.map(({ peer, reason }) => `${nameOf(pass.verifier.place.directory, peer)}: ${reason}`)
    throw new SourcesFailed(`it found no ${k} sound pieces (${reasons.join('; ')})`)
  }

  #orderFor(peer: PeerId) {
    const { place, log } = this.#pass.verifier
    return { ...addressOf(log.state), warrant: issueWarrant(place, log.vault, this.#segment.id, peer) }
  }

  async mend({ finding }: Need, peer: PeerId, signal: AbortSignal): Promise<void> {
    const { place } = this.#pass.verifier
    await this.#withSources(peer, async (sources) => {
      const request = { ...this.#orderFor(peer), segment: this.#segment.id, sources, whole: finding?.flaw === 'wrong' }
      const reply = await call(place, peer, pieceMethods.mend, request, { signal, timeoutMs: rebuildTimeoutMs })
      return { built: reply.stripes, failed: reply.failed }
    })
    this.#mended.add(peer)
  }

  async move({ peer: from }: Pick<Need, 'peer'>, to: PeerId, signal: AbortSignal): Promise<void> {
    const { place, log } = this.#pass.verifier
    const { id, epoch, k, size, root, revision, holders } = this.#segment
    const segment = { id, epoch, k, size, root }
    const taken = [...holders, ...this.#add].map(({ point }) => point)
    const lost = from && present(holders.find(({ peer }) => peer === from)).point
    // Reads from the first k rows need no decoding, so those come back as they were. Any other row is drawn anew.
    const unheld = Array.from({ length: k }, (_, column) => column).find((column) => !taken.includes(column))
    const point = lost !== undefined && lost < k ? lost : unheld
    const receipt = await this.#withSources(to, async (sources) => {
      const request = { ...this.#orderFor(to), segment, revision, sources, taken, point }
      this.fetchedPieces += k
      const reply = await call(place, to, pieceMethods.combine, request, { signal, timeoutMs: rebuildTimeoutMs })
      if (reply.copied && reply.receipt) this.fetchedPieces -= k - 1
      return { built: reply.receipt, failed: reply.failed }
    })
    const fits = point === undefined ? !taken.includes(receipt.point) : receipt.point === point
    if (!fits || receipt.peer !== to || !isReceipt(receipt, log.vault, segment, revision))
      throw new DamagedError('it gave no valid receipt')
    if (from) this.#drop.push(from)
    this.#add.push(receipt)
  }
}
