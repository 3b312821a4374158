import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { examineShares, type ShareVerdict } from '../../protocol/audit/share-audit.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { shareIdOf } from '../logged-keys.ts'
import type { Watch } from './watch.ts'

/** With no cause for doubt, a proof stands for so many times `audit.every`, and for no less than this time. */
const proofLife = { audits: 24, leastMs: 10 * 60_000 }

/**
 * When this server last saw each fellow prove its share. Proofs take group arithmetic, so one is asked for again only
 * when it is old, or when its server has since started or found damage. Nothing is erased on their word.
 */
export class Proofs {
  readonly #place: PeerSurroundings
  readonly #watch: Watch
  readonly #signal: AbortSignal
  readonly #vaults = new Map<VaultId, { shareId: string; provedAtMs: Map<PeerId, number> }>()

  constructor(place: PeerSurroundings, watch: Watch, signal: AbortSignal) {
    this.#place = place
    this.#watch = watch
    this.#signal = signal
  }

  forget(vault: VaultId): void {
    this.#vaults.delete(vault)
  }

  /** Those who took a share had it when it was made. */
  #provedAtMs({ id, committee, healing }: VaultState): Map<PeerId, number> {
    const shareId = toHex(shareIdOf(committee))
    const known = this.#vaults.get(id)
    if (known?.shareId === shareId) return known.provedAtMs
    const { clock } = this.#place
    const { renewedMs, without } = present(healing)
    const ageMs = clock.now() - renewedMs
    const holders = ageMs >= 0 ? committee.servers.filter((server) => !without.includes(server)) : []
    const provedAtMs = new Map(holders.map((server) => [server, clock.elapsed() - ageMs]))
    this.#vaults.set(id, { shareId, provedAtMs })
    return provedAtMs
  }

  /** The key servers that answer, and whose proof does not stand. */
  doubted(state: VaultState): PeerId[] {
    const { clock, timings } = this.#place
    const provedAtMs = this.#provedAtMs(state)
    const oldestMs = clock.elapsed() - Math.max(proofLife.leastMs, proofLife.audits * timings().auditEveryMs)
    const stands = (server: PeerId) =>
      (provedAtMs.get(server) ?? Number.NEGATIVE_INFINITY) >= Math.max(oldestMs, this.#watch.stirredAtMs(server))
    return state.committee.servers.filter((server) => this.#watch.answers(server) && !stands(server))
  }

  /** How each key server stands, once the watch has just asked them. With `afresh`, no earlier proof counts. */
  async examine(state: VaultState, afresh: boolean): Promise<(server: PeerId) => ShareVerdict['status']> {
    const provedAtMs = this.#provedAtMs(state)
    if (afresh) provedAtMs.clear()
    const startMs = this.#place.clock.elapsed()
    const verdicts = await examineShares(
      { ...this.#place, certificate: undefined },
      state,
      this.#signal,
      this.doubted(state),
    )
    for (const [server, { status }] of verdicts) {
      if (status === 'sound') provedAtMs.set(server, startMs)
      else provedAtMs.delete(server)
    }
    const doubted = this.doubted(state)
    const isSound = (server: PeerId) => this.#watch.answers(server) && !doubted.includes(server)
    return (server) => verdicts.get(server)?.status ?? (isSound(server) ? 'sound' : 'silent')
  }
}
