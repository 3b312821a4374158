import { messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { alive, call } from '../../network/rpc.ts'
import { sleep } from '../../platform/clock.ts'
import type { Subject } from '../audit/protocol.ts'
import type { KeptFinding } from '../audit/records.ts'
import type { Roll } from '../audit/roll-call.ts'
import type { Verifier } from '../audit/verifier.ts'
import { type ReadyStorage, rankByCapacity, readyStorage } from '../placement.ts'

const probeEveryMs = 5000

/** One piece or codeword that was rebuilt. `from` equals `to` where it was mended in place, and is null where added. */
export interface Rebuilt {
  subject: Subject
  from: PeerId | null
  to: PeerId
  cause: string
}

/** A holder that needs mending or replacing, or with no `peer` a place that was never filled. */
export interface Need {
  peer: PeerId | undefined
  cause: string
  /** The ways to meet it, in the order in which to try them. */
  remedies: ('mend' | 'move')[]
  finding?: KeptFinding | undefined
}

/** What the repairs of one pass over a vault share. */
export class Pass {
  readonly verifier: Verifier
  readonly roll: Roll
  readonly #gone: ReadonlyMap<PeerId, string>
  readonly #findings: Map<Subject, KeptFinding[]>
  /** Peers that failed to take something in this pass, and why. */
  readonly unfit = new Map<PeerId, unknown>()
  #ready: Promise<ReadyStorage> | undefined

  /** `gone` has the peers that are no longer waited for, each with the reason. */
  constructor(verifier: Verifier, roll: Roll, gone: ReadonlyMap<PeerId, string>) {
    this.verifier = verifier
    this.roll = roll
    this.#gone = gone
    this.#findings = Map.groupBy(verifier.records.findings(), ({ subject }) => subject)
  }

  finding(subject: Subject, peer: PeerId): KeptFinding | undefined {
    return this.#findings.get(subject)?.find((finding) => finding.peer === peer)
  }

  isPresent(peer: PeerId): boolean {
    return this.roll.present.has(peer)
  }

  isSound(subject: Subject, peer: PeerId): boolean {
    return this.isPresent(peer) && (this.finding(subject, peer)?.flaw ?? 'untagged') === 'untagged'
  }

  /** What a subject with these holders lacks to have `wanted` sound ones. */
  needs(subject: Subject, holders: readonly PeerId[], wanted: number): Need[] {
    const missing = Array.from(
      { length: wanted - holders.length },
      (): Need => ({ peer: undefined, cause: 'it was stored on too few peers', remedies: ['move'] }),
    )
    return [...holders.flatMap((peer) => this.#needOf(subject, peer) ?? []), ...missing]
  }

  #needOf(subject: Subject, peer: PeerId): Need | undefined {
    const leaving = this.#gone.get(peer) ?? (this.roll.present.get(peer)?.draining && 'it is being drained')
    if (!this.isPresent(peer) || this.isSound(subject, peer))
      return leaving ? { peer, cause: leaving, remedies: ['move'] } : undefined
    const finding = this.finding(subject, peer)
    if (!finding) return undefined
    // A disk that slipped gets its piece back. A peer that lied, or slips again, keeps it only for want of another.
    const forgiven = !leaving && finding.flaw !== 'wrong' && finding.stage === 'found'
    return { peer, cause: finding.reason, remedies: forgiven ? ['mend', 'move'] : ['move', 'mend'], finding }
  }

  /** The peers that could take a piece, best first. `staying` are the holders whose zones count as taken. */
  async spares(subject: Subject, holders: readonly PeerId[], staying: readonly PeerId[]): Promise<PeerId[]> {
    const { place, log, signal } = this.verifier
    this.#ready ??= readyStorage(place.directory, log.state.format, log.state.settings.n + this.#gone.size + 1, signal)
    const isSpare = (id: PeerId) =>
      !holders.includes(id) &&
      !this.#gone.has(id) &&
      !this.unfit.has(id) &&
      !this.roll.absent.has(id) &&
      !this.roll.present.get(id)?.draining
    const zones = staying.flatMap((peer) => place.directory.known(peer)?.zone ?? [])
    const spares = (await this.#ready).able.filter(({ id }) => isSpare(id))
    return rankByCapacity(spares, `${log.vault}/${subject}`, zones).map(({ id }) => id)
  }

  /** Records a repair, and runs it for as long as its peer answers probes. */
  async attempt<T>(repair: Rebuilt, task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { place, records } = this.verifier
    const nowMs = () => Math.floor(place.clock.now())
    const end = records.beginRepair({ ...repair, startedMs: nowMs() })
    try {
      const result = await this.watch(repair.to, task)
      end(nowMs())
      return result
    } catch (error) {
      end(nowMs(), messageOf(error))
      throw error
    }
  }

  /** Runs a task for as long as its peer answers probes. */
  async watch<T>(peer: PeerId, task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { place } = this.verifier
    const over = new AbortController()
    const signal = AbortSignal.any([this.verifier.signal, over.signal])
    const probe = async () => {
      for (;;) await sleep(place.clock, probeEveryMs, signal).then(() => call(place, peer, alive, {}, { signal }))
    }
    probe().catch((error: unknown) => over.abort(error))
    try {
      return await task(signal)
    } finally {
      over.abort()
    }
  }
}
