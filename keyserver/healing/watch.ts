import { messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { forEach } from '../../platform/turns.ts'
import { type Pulse, pulseMethods, type WatchedRole } from '../../protocol/heal/protocol.ts'
import { Lapses } from '../../protocol/lapses.ts'
import type { Departure } from '../../protocol/log/plan.ts'
import { nameOf } from '../../protocol/quorum.ts'

/** Less than a driver waits for consent. */
const pulseWithinMs = 5000
const peersAtOnce = 64

/** What this key server has seen for itself of the key servers and auditors that it shares a vault with. */
export class Watch {
  readonly #place: PeerSurroundings
  readonly #signal: AbortSignal
  readonly #absences: Lapses
  /** The last answer of each watched peer that gave one, with when it came. */
  readonly #pulses = new Map<PeerId, Pulse & { atMs: number }>()
  readonly #failures = new Map<PeerId, unknown>()

  constructor(database: Database, place: PeerSurroundings, signal: AbortSignal) {
    this.#place = place
    this.#signal = signal
    this.#absences = new Lapses(database, place, '', 'absent')
  }

  /** Asks a peer now. Undefined if it does not answer, or has no certificate for the role. */
  async ask(peer: PeerId, role: WatchedRole): Promise<Pulse | undefined> {
    const { clock, directory } = this.#place
    try {
      const pulse = await call(
        this.#place,
        peer,
        pulseMethods[role],
        {},
        { signal: this.#signal, timeoutMs: pulseWithinMs },
      )
      const known = directory.known(peer)
      if (known?.roles.includes(role) && !known.revoked) {
        this.#pulses.set(peer, { ...this.#pulses.get(peer), ...pulse, atMs: clock.elapsed() })
        return pulse
      }
    } catch (error) {
      this.#signal.throwIfAborted()
      this.#failures.set(peer, error)
    }
    this.#pulses.delete(peer)
    return undefined
  }

  /** Asks each peer, and counts the time for which it has not answered. */
  async round(peers: ReadonlyMap<PeerId, WatchedRole>): Promise<void> {
    const { journal, directory, transport } = this.#place
    await forEach(peers, peersAtOnce, async ([peer, role]) => void (await this.ask(peer, role)))
    const others = [...peers.keys()].filter((peer) => peer !== transport.self)
    const silent = others.filter((peer) => !this.answers(peer))
    // A server that hears nobody is more likely cut off than the last one left.
    const absent = silent.length === others.length && others.length > 1 ? [] : silent
    const before = this.#absences.peers()
    for (const peer of absent.filter((one) => !before.includes(one)))
      journal.info('a fellow is absent', { peer: nameOf(directory, peer), reason: messageOf(this.#failures.get(peer)) })
    this.#failures.clear()
    for (const peer of this.#pulses.keys()) if (!peers.has(peer)) this.#pulses.delete(peer)
    this.#absences.note(absent, () => true)
  }

  answers(peer: PeerId): boolean {
    return this.#pulses.has(peer)
  }

  /** When a key server last started or found a share damaged, by `clock.elapsed`. It is never too early. */
  stirredAtMs(peer: PeerId): number {
    const { atMs = Number.NEGATIVE_INFINITY, calmMs = 0 } = this.#pulses.get(peer) ?? {}
    return atMs - calmMs
  }

  /** Why a peer is no longer waited for. A refused quote counts as absence, since it may pass. */
  departures(peer: PeerId): Departure[] {
    const causes: [Departure, boolean | undefined][] = [
      ['revoked', this.#place.directory.known(peer)?.revoked],
      ['draining', this.#pulses.get(peer)?.draining],
      ['absent', !this.answers(peer) && this.#absences.overdue().includes(peer)],
    ]
    return causes.flatMap(([why, holds]) => (holds ? why : []))
  }
}
