import type { PeerId, VaultId } from '../crypto/ids.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import { SummedTable } from '../platform/summed-table.ts'

export const lapseTable = `CREATE TABLE lapses (
    vault TEXT NOT NULL, peer TEXT NOT NULL, kind TEXT NOT NULL, for_ms INTEGER NOT NULL, times INTEGER NOT NULL,
    sum INTEGER NOT NULL, PRIMARY KEY (vault, peer, kind)
  ) STRICT;`

/** However long the books say that a lapse has lasted, a process watches it for this long itself. They may be old. */
const leastWatchedMs = 10 * 60_000

/** `absent`: from a roll call. `silent`: present at one, and then no answer to a challenge. */
type LapseKind = 'absent' | 'silent'

interface Row {
  /** Empty for a lapse that counts in every vault. */
  vault: VaultId | ''
  peer: PeerId
  kind: LapseKind
  for_ms: number
  times: number
}

type Place = Pick<PeerSurroundings, 'clock' | 'timings'>

/** For how long a peer has seen each of some others lapse. No time of day counts, since that may jump. */
export class Lapses {
  readonly #database: Database
  readonly #table: SummedTable<Row>
  readonly #place: Place
  readonly #of: Pick<Row, 'vault' | 'kind'>
  readonly #running = new Map<PeerId, { sinceMs: number; times: number }>()

  constructor(database: Database, place: Place, vault: Row['vault'], kind: LapseKind) {
    this.#database = database
    this.#table = new SummedTable(database, 'lapses', ['vault', 'peer', 'kind', 'for_ms', 'times'])
    this.#place = place
    this.#of = { vault, kind }
  }

  peers(): PeerId[] {
    return [...this.#running.keys()]
  }

  /** The peers that have lapsed for the whole of `repair.grace`, and at least so many times in a row. */
  overdue(leastTimes = 1): PeerId[] {
    const dueMs = this.#place.clock.elapsed() - this.#place.timings().repairGraceMs
    return [...this.#running].flatMap(([peer, { sinceMs, times }]) =>
      times >= leastTimes && sinceMs <= dueMs ? peer : [],
    )
  }

  /** Counts a lapse for each peer in `lapsed`, and ends those of the peers for which `isOver` holds. */
  note(lapsed: readonly PeerId[], isOver: (peer: PeerId) => boolean): void {
    const { vault, kind } = this.#of
    const nowMs = this.#place.clock.elapsed()
    const mostCreditedMs = Math.max(0, this.#place.timings().repairGraceMs - leastWatchedMs)
    const kept = new Map(this.#table.where('vault = ? AND kind = ?', [vault, kind]).map((row) => [row.peer, row]))
    const over = [...new Set([...kept.keys(), ...this.peers()])].filter(
      (peer) => !lapsed.includes(peer) && isOver(peer),
    )
    for (const peer of over) this.#running.delete(peer)
    const rows = lapsed.map((peer): Row => {
      const { for_ms = 0, times = 0 } = kept.get(peer) ?? {}
      const lapse = this.#running.get(peer) ?? { sinceMs: nowMs - Math.min(for_ms, mostCreditedMs), times }
      this.#running.set(peer, { ...lapse, times: lapse.times + 1 })
      return { vault, kind, peer, for_ms: Math.floor(nowMs - lapse.sinceMs), times: lapse.times + 1 }
    })
    if (over.length + rows.length === 0) return
    this.#database.transaction(() => {
      for (const peer of over)
        this.#database.run('DELETE FROM lapses WHERE vault = ? AND peer = ? AND kind = ?', vault, peer, kind)
      for (const row of rows) this.#table.put(row)
    })
  }
}
