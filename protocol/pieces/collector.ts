import { free } from '../../crypto/bytes.ts'
import { reconstructStripe, type StripePiece } from '../../crypto/erasure/reconstruct.ts'
import { DamagedError, kindOf, present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { BlockHashes, type Shape, shapeOf, splitBlocks } from '../../crypto/segment.ts'
import type { Signed } from '../../crypto/signature.ts'
import type { Pace } from '../../network/pace.ts'
import { call, type Line } from '../../network/rpc.ts'
import type { Holder, Segment } from '../log/entry.ts'
import type { Addressed } from '../log/protocol.ts'
import { type Blame, blameOf, type Failure, shortfall } from '../quorum.ts'
import { pieceMethods } from './protocol.ts'

/** No holder counts as late before this. */
const patienceMs = 250

export interface CollectorOptions {
  line: Line
  pace: Pace
  address: Addressed
  segment: Segment
  holders: readonly Holder[]
  warrant?: Signed | undefined
  /** Called once for each holder that gave bytes which the writer's hashes refute. */
  onWrong?(peer: PeerId): void
  /** Called for those, and for each that says that it does not have its piece. */
  onFlaw?(peer: PeerId, flaw: 'lost' | 'damaged'): void
}

interface Received extends Holder {
  blocks: Uint8Array[]
}

/**
 * Gets a segment's ciphertext blocks from its holders, checked against the writer's hashes. It asks only for the
 * blocks that are wanted while their holders do well, and draws more pieces as some fail, lag or lie.
 */
export class Collector {
  readonly shape: Shape
  /** The last reason for which each holder was of no use. */
  readonly failures = new Map<PeerId, unknown>()
  readonly #options: CollectorOptions
  readonly #wrong = new Set<PeerId>()
  #hashes: BlockHashes | undefined

  constructor(options: CollectorOptions) {
    this.#options = options
    this.shape = shapeOf(options.segment)
  }

  /** Known once any blocks have been collected. */
  get hashes(): BlockHashes {
    return present(this.#hashes, 'the block hashes')
  }

  blame(): Blame {
    return blameOf([...this.failures].map(([peer, error]) => ({ peer, error })))
  }

  /** Blocks `first` to `end`, exclusive, which span at most `maxStripesPerCall` stripes. */
  async blocks(first: number, end: number, outer?: AbortSignal): Promise<Uint8Array[]> {
    const { k } = this.shape
    const firstStripe = Math.floor(first / k)
    const stripes = Math.ceil(end / k) - firstStripe
    const columns = new Set(Array.from({ length: Math.min(k, end - first) }, (_, i) => (first + i) % k))
    const queue = this.#inOrder(columns)
    const direct = queue
      .slice(0, columns.size)
      .every((holder) => columns.has(holder.point) && !this.#isDoubtful(holder))

    const done = new AbortController()
    const signal = outer ? AbortSignal.any([outer, done.signal]) : done.signal
    const found = new Map<number, Uint8Array>()
    const received: Received[] = []
    const out = new Map<Holder, 'due' | 'late'>()
    let wanted = direct ? columns.size : k
    let changed = Promise.withResolvers<void>()
    const setBack = () => {
      wanted = Math.max(wanted, k)
      changed.resolve()
    }
    const ask = async (holder: Holder) => {
      out.set(holder, 'due')
      const onLate = () => {
        if (out.has(holder)) out.set(holder, 'late')
        setBack()
      }
      try {
        received.push(await this.#fetch(holder, firstStripe, stripes, onLate, signal))
        changed.resolve()
      } catch (error) {
        if (!signal.aborted) this.failures.set(holder.peer, error)
        if (kindOf(error) === 'not-found') this.#options.onFlaw?.(holder.peer, 'lost')
        setBack()
      }
      out.delete(holder)
    }

    try {
      for (let tried = 0; ; changed = Promise.withResolvers()) {
        outer?.throwIfAborted()
        const dueCount = () => [...out.values()].filter((state) => state === 'due').length
        if (received.length > tried && (received.length >= Math.min(wanted, k) || dueCount() === 0)) {
          tried = received.length
          if (this.#assemble(first, end, received, found)) {
            const blocks = Array.from({ length: end - first }, (_, i) => present(found.get(first + i)))
            const used = new Set(blocks.map(({ buffer }) => buffer))
            free(received.flatMap((piece) => piece.blocks).filter(({ buffer }) => !used.has(buffer)))
            return blocks
          }
          wanted = Math.max(k, received.length + 1)
        }
        while (received.length + dueCount() < wanted && queue.length > 0) void ask(present(queue.shift()))
        if (out.size === 0) throw this.#shortfall(received)
        await changed.promise
      }
    } finally {
      done.abort()
    }
  }

  #isDoubtful({ peer }: Holder): boolean {
    const { pace, line } = this.#options
    const known = line.directory.known(peer)?.state
    return this.failures.has(peer) || pace.isBenched(peer) || known === 'refused' || known === 'unreachable'
  }

  #inOrder(columns: ReadonlySet<number>): Holder[] {
    const rank = (holder: Holder) =>
      (this.#isDoubtful(holder) ? 3 : 0) + (columns.has(holder.point) ? 0 : holder.point < this.shape.k ? 1 : 2)
    return this.#options.holders.toSorted((a, b) => rank(a) - rank(b))
  }

  async #fetch(holder: Holder, firstStripe: number, stripes: number, onLate: () => void, signal: AbortSignal) {
    const { line, pace, address, segment, warrant } = this.#options
    const { peer, point } = holder
    const bytes = stripes * this.shape.blockBytes
    const { hashes, body } = await pace.run({ peer, bytes, patienceMs, onLate, signal }, () => {
      const request = {
        ...address,
        segment: segment.id,
        point,
        firstStripe,
        stripes,
        withHashes: !this.#hashes,
        warrant,
      }
      return call(line, peer, pieceMethods.read, request, { signal, expectBytes: bytes })
    })
    this.#hashes ??= hashes && BlockHashes.verified(hashes, segment)
    if (!this.#hashes) this.#blame(peer, "its copy of the writer's hashes is wrong")
    if (body.length !== bytes) {
      this.#blame(peer, 'its piece has the wrong length')
      throw this.failures.get(peer)
    }
    return { peer, point, blocks: splitBlocks(body, this.shape.blockBytes) }
  }

  /** Adds to `found` what the pieces yield, and says whether that is all. */
  #assemble(first: number, end: number, received: readonly Received[], found: Map<number, Uint8Array>): boolean {
    const hashes = this.#hashes
    if (!hashes) return false
    const { k } = this.shape
    const firstStripe = Math.floor(first / k)
    const blame = (point: number) => {
      this.#blame(
        present(received.find((piece) => piece.point === point)).peer,
        "its piece does not match the writer's hashes",
      )
    }
    for (let stripe = firstStripe; stripe * k < end; stripe++) {
      const indexes = Array.from({ length: k }, (_, column) => stripe * k + column).filter((i) => i >= first && i < end)
      if (indexes.every((index) => found.has(index))) continue
      const pieces: StripePiece[] = received.map(({ point, blocks }) => ({
        point,
        block: present(blocks[stripe - firstStripe]),
      }))
      for (const { point, block } of pieces) {
        if (point >= k || found.has(stripe * k + point)) continue
        if (hashes.match(stripe * k + point, block)) found.set(stripe * k + point, block)
        else blame(point)
      }
      if (pieces.length < k || indexes.every((index) => found.has(index))) continue
      const isRight = (column: number, block: Uint8Array) =>
        found.get(stripe * k + column) === block || hashes.match(stripe * k + column, block)
      const result = reconstructStripe(k, pieces, isRight)
      for (const point of result?.wrong ?? []) blame(point)
      for (const [column, block] of result?.blocks.entries() ?? []) found.set(stripe * k + column, block)
    }
    for (let index = first; index < end; index++) if (!found.has(index)) return false
    return true
  }

  #blame(peer: PeerId, reason: string): void {
    this.failures.set(peer, new DamagedError(reason))
    if (this.#wrong.has(peer)) return
    this.#wrong.add(peer)
    this.#options.onWrong?.(peer)
    this.#options.onFlaw?.(peer, 'damaged')
  }

  #shortfall(received: readonly Received[]): Error {
    const { k } = this.shape
    const failures: Failure[] = [...this.failures].map(([peer, error]) => ({
      peer,
      error: kindOf(error) === 'not-found' ? new DamagedError('it has lost its piece') : error,
    }))
    const usable = received.filter(({ peer }) => !this.#wrong.has(peer)).length
    if (usable < k) {
      const wanted = `pieces needed of segment ${this.#options.segment.id} came`
      return shortfall(this.#options.line.directory, { wanted, needed: k, reached: usable, failures })
    }
    return new DamagedError(
      `no ${k} of the ${received.length} pieces of segment ${this.#options.segment.id} agree with the writer's hashes`,
    )
  }
}
