import type { Client, FileInfo, PeerId, Vault, VaultId } from '../../owner-client/index.ts'
import { softwareTpmNotice, type VaultStatus } from '../../owner-client/index.ts'
import type { Clock } from '../../platform/clock.ts'
import type { Health, PeerView, PieceView, Whereabouts } from './api.ts'

/** A survey costs each peer a quote, so open pages share one and leave the TPMs a pause after it. */
export const surveyFreshMs = 5000
const statusFreshMs = 1000
const maxSegmentsShown = 8

/** Shares the result of a task while it runs and for `freshMs` afterwards, as long as `edition` is the same. */
function shared<T>(clock: Clock, freshMs: number, task: () => Promise<T>): (edition?: number) => Promise<T> {
  let last: { result: Promise<T>; edition: number | undefined; staleAtMs: number } | undefined
  return (edition) => {
    if (last && last.edition === edition && clock.elapsed() < last.staleAtMs) return last.result
    const run = { result: task(), edition, staleAtMs: Number.POSITIVE_INFINITY }
    const staleIn = (ms: number) => () => Object.assign(run, { staleAtMs: clock.elapsed() + ms })
    run.result.then(staleIn(freshMs), staleIn(0))
    last = run
    return run.result
  }
}

/** What the page's picture of the network is drawn from. */
export class NetworkWatch {
  readonly peers: () => Promise<PeerView[]>
  readonly #client: Client
  readonly #clock: Clock
  readonly #statuses = new Map<VaultId, (seq: number) => Promise<VaultStatus>>()

  constructor(client: Client, clock: Clock) {
    this.#clock = clock
    this.#client = client
    this.peers = shared(clock, surveyFreshMs, async () =>
      (await client.peers()).map(({ id, name, roles, zone, state, reason, freeBytes }) => {
        return { id, name, roles, zone, state, reason, freeBytes }
      }),
    )
  }

  #status(vault: Vault): Promise<VaultStatus> {
    const status = this.#statuses.get(vault.id) ?? shared(this.#clock, statusFreshMs, () => vault.status())
    this.#statuses.set(vault.id, status)
    return status(vault.head.seq)
  }

  async health(vault: Vault): Promise<Health> {
    const status = await this.#status(vault)
    const {
      health,
      checks,
      reading,
      writing,
      redundancy,
      keyServers,
      space,
      lastAuditMs,
      auditor,
      peers,
      repairs,
      warnings,
    } = status
    return {
      health,
      survivesPeers: redundancy.survivesPeers,
      survivesZones: redundancy.survivesZones,
      ailing: Object.entries(checks).flatMap(([part, own]) => (own === health && own !== 'healthy' ? part : [])),
      reading,
      writing,
      keyServersUp: keyServers.servers.filter(({ reachable }) => reachable).length,
      sharesProved: keyServers.servers.filter(({ share }) => share === 'sound').length,
      badShares: keyServers.servers.flatMap(({ peer, share, reason }) =>
        share === 'sound' || share === 'unchecked' ? [] : { peer, reason: reason ?? share },
      ),
      ...space,
      lastAuditMs,
      auditor: auditor?.name,
      holdings: peers,
      repairs: repairs.map(({ segment, epoch, from, to, cause, startedMs, outcome, failure }) => {
        return { subject: segment ?? String(epoch), isKey: !segment, from, to, cause, startedMs, outcome, failure }
      }),
      healing: { ...status.healing, spares: status.healing.spares.length },
      // The page has a banner of its own for this.
      warnings: warnings.filter((warning) => warning !== softwareTpmNotice),
    }
  }

  async locate(vault: Vault, file: FileInfo): Promise<Whereabouts> {
    // Read first: a repair that ends while the holders are asked must not add one that was not asked.
    const [located, key, { k, n }] = [vault.locate(file.content), vault.locateKey(), vault.info]
    const { peers, checks } = await this.#status(vault)
    const holders = new Map(peers.map((holder) => [holder.peer, holder]))
    const stateOf = (peer: PeerId): PieceView['state'] => {
      const holder = holders.get(peer)
      if (!holder || holder.state === 'refused' || holder.state === 'unreachable') return 'away'
      return holder.damaged > 0 ? 'suspect' : 'sound'
    }
    const sound = (peers: readonly PeerId[]) => peers.filter((peer) => stateOf(peer) === 'sound').length
    const weakest = located
      .map((segment, at) => ({
        ...segment,
        number: at + 1,
        spare: sound(segment.pieces.map(({ peer }) => peer)) - segment.k,
      }))
      .sort((a, b) => a.spare - b.spare)
      .slice(0, maxSegmentsShown)
    // The file is no safer than the capsule that its key comes from.
    const keySpare = sound(key.peers) - key.needed
    const opens = checks.shares !== 'unreadable' && checks.log !== 'unreadable'
    return {
      spare: Math.min(opens ? n - k : -1, keySpare, ...weakest.map(({ spare }) => spare)),
      segmentCount: located.length,
      segments: weakest.map(({ number, spare, pieces, k }) => ({
        number,
        spare,
        pieces: pieces.map(({ peer, row }) => {
          return { peer, name: this.#client.nameOf(peer), plain: row < k, state: stateOf(peer) }
        }),
      })),
      holders: [...new Set(located.flatMap(({ pieces }) => pieces.map(({ peer }) => peer)))],
    }
  }
}
