import { kindOf, type StrewError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Directory, PeerReport } from '../../network/directory.ts'
import { alive, call, type Line, RefusedPeerError } from '../../network/rpc.ts'
import type { Role } from '../../network/transport.ts'
import { sleep } from '../../platform/clock.ts'
import { type ReadyStorage, rankByCapacity, readyStorage } from '../../protocol/placement.ts'
import { type Failure, shortfall } from '../../protocol/quorum.ts'

const readyListLifeMs = 10_000
const probeEveryMs = 1000
const probeTimeoutMs = 5000
const surveyLifeMs = 60_000

function failureOf({ id, state, reason }: PeerReport): Failure {
  const message = reason ?? `it is ${state}`
  return { peer: id, error: state === 'refused' ? new RefusedPeerError(message) : new UnavailableError(message) }
}

const outdatedFailures = ({ outdated }: ReadyStorage): Failure[] =>
  outdated.map(({ id }) => ({
    peer: id,
    error: new UnavailableError("its release is too old for the vault's format. Upgrade Strew on it."),
  }))

/** Why the peers of a role that are not among `failures` cannot be used. */
export async function notReady(directory: Directory, role: Role, failures: readonly Failure[]): Promise<Failure[]> {
  return (await directory.survey())
    .filter(
      ({ id, roles, state }) => roles.includes(role) && state !== 'ready' && !failures.some(({ peer }) => peer === id),
    )
    .map(failureOf)
}

/** The storage peers that a client can write to, and those of them that have stalled. */
export class Roster {
  readonly #line: Line
  /** By the format of the vault. */
  readonly #ready = new Map<number, { peers: Promise<ReadyStorage>; wanted: number; atMs: number }>()
  #surveyed: { unready: Promise<Failure[]>; atMs: number } | undefined
  /** Peers that stopped answering. Each is left out until a probe finds it back. */
  readonly #stalled = new Map<PeerId, { error: unknown; probing: boolean }>()

  constructor(line: Line) {
    this.#line = line
  }

  /** The ready peers in the order in which they are offered `subject`. Throws if they are fewer than `needed`. */
  async candidates(subject: string, wanted: number, needed: number, format = 1): Promise<PeerId[]> {
    const usable = ({ able }: ReadyStorage) => able.filter(({ id }) => !this.#stalled.has(id))
    let ready = await this.#readyList(format, wanted)
    let peers = usable(ready)
    const probes = [...this.#stalled.keys()].map((peer) => this.#probeStalled(peer))
    if (peers.length < needed) {
      this.forgetList()
      await Promise.all(probes)
      ready = await this.#readyList(format, wanted)
      peers = usable(ready)
    }
    if (peers.length < needed)
      throw await this.shortfall('storage peers needed are ready', needed, peers.length, outdatedFailures(ready))
    return rankByCapacity(peers, subject).map(({ id }) => id)
  }

  forgetList(): void {
    this.#ready.clear()
  }

  #readyList(format: number, wanted: number): Promise<ReadyStorage> {
    const nowMs = this.#line.clock.elapsed()
    const kept = this.#ready.get(format)
    if (kept && kept.wanted >= wanted && nowMs - kept.atMs <= readyListLifeMs) return kept.peers
    const peers = readyStorage(this.#line.directory, format, wanted + this.#stalled.size)
    peers.catch(() => this.forgetList())
    this.#ready.set(format, { peers, wanted, atMs: nowMs })
    return peers
  }

  async shortfall(wanted: string, needed: number, reached: number, failures: readonly Failure[]): Promise<StrewError> {
    const { directory } = this.#line
    const stalled = [...this.#stalled].filter(([id]) => !failures.some(({ peer }) => peer === id))
    const known = [...failures, ...stalled.map(([peer, { error }]) => ({ peer, error }))]
    return shortfall(directory, {
      wanted,
      needed,
      reached,
      failures: [...known, ...(await notReady(directory, 'storage', known))],
    })
  }

  /**
   * `failures`, and why others were not tried, for a write that is `lacking` so many holders. A survey takes time, so
   * there is one only if what is known of the `usual` holders does not account for that.
   */
  async explain(
    lacking: number,
    failures: readonly Failure[],
    usual: readonly PeerId[],
    format: number,
  ): Promise<Failure[]> {
    const { directory, clock } = this.#line
    const reasons = new Map<PeerId, Failure>()
    const add = (some: readonly Failure[]) => {
      for (const failure of some) if (!reasons.has(failure.peer)) reasons.set(failure.peer, failure)
    }
    add(failures)
    add([...this.#stalled].map(([peer, { error }]) => ({ peer, error })))
    add(
      usual
        .flatMap((peer) => directory.known(peer) ?? [])
        .filter(({ state }) => state !== 'ready')
        .map(failureOf),
    )
    add((await this.#ready.get(format)?.peers.then(outdatedFailures, () => [])) ?? [])
    if (reasons.size >= lacking) return [...reasons.values()]
    if (!this.#surveyed || clock.elapsed() - this.#surveyed.atMs > surveyLifeMs)
      this.#surveyed = { unready: notReady(directory, 'storage', []).catch(() => []), atMs: clock.elapsed() }
    add(await this.#surveyed.unready)
    return [...reasons.values()]
  }

  /** Runs a long call for as long as its peer answers probes. A busy peer is waited for, and a frozen one is not. */
  async watch<T>(peer: PeerId, outer: AbortSignal | undefined, task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const over = new AbortController()
    const signal = outer ? AbortSignal.any([outer, over.signal]) : over.signal
    const probe = async () => {
      for (;;) {
        await sleep(this.#line.clock, probeEveryMs, signal)
        await call(this.#line, peer, alive, {}, { signal, timeoutMs: probeTimeoutMs })
      }
    }
    probe().catch((error: unknown) => {
      if (signal.aborted || kindOf(error) !== 'unavailable') return
      this.#stalled.set(peer, { error, probing: false })
      over.abort(error)
    })
    try {
      return await task(signal)
    } finally {
      over.abort()
    }
  }

  async #probeStalled(peer: PeerId): Promise<void> {
    const stall = this.#stalled.get(peer)
    if (!stall || stall.probing) return
    stall.probing = true
    try {
      await call(this.#line, peer, alive, {}, { timeoutMs: probeTimeoutMs })
      this.#stalled.delete(peer)
    } catch {
      stall.probing = false
    }
  }
}
