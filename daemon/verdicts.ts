import type { PeerId } from '../crypto/ids.ts'
import type { Host } from '../network/host/options.ts'
import type { Journal } from '../network/surroundings.ts'

const maxRemembered = 1024

/** Sets the newest entry, drops the oldest when there are too many, and says whether anything changed. */
function remember<T>(map: Map<PeerId, T>, id: PeerId, value: T): boolean {
  const changed = JSON.stringify(map.get(id)) !== JSON.stringify(value)
  map.delete(id)
  map.set(id, value)
  const [oldest] = map.keys()
  if (oldest && map.size > maxRemembered) map.delete(oldest)
  return changed
}

/** Logs and counts a host's handshakes. A verdict that repeats is logged once, and one on a stranger is only counted. */
export class Verdicts {
  readonly #given = new Map<PeerId, { name: string; state: string } | { name: string; reason: string }>()
  readonly #received = new Map<PeerId, string>()

  constructor({ events }: Host, journal: Journal) {
    journal.count('handshakes_accepted_total', 0)
    journal.count('handshakes_refused_total', 0)
    events.on('accepted', ({ id, kind, name, state }) => {
      journal.count('handshakes_accepted_total')
      this.#received.delete(id)
      if (kind !== 'peer' || !name || !state) return
      if (remember(this.#given, id, { name, state })) journal.info('quote accepted', { peer: id, name, state })
    })
    events.on('refused', ({ id, name, reason }) => {
      journal.count('handshakes_refused_total')
      if (name && remember(this.#given, id, { name, reason })) journal.warn('refused', { peer: id, name, reason })
    })
    events.on('refusedBy', ({ id, name, reason }) => {
      if (name && remember(this.#received, id, reason)) journal.warn('refused by a peer', { peer: id, name, reason })
    })
    events.on('policy', ({ number }) => journal.info('policy adopted', { policy: number }))
  }

  list() {
    const all = [...this.#given].map(([peerId, verdict]) => ({ peerId, ...verdict }))
    return {
      accepted: all.filter((verdict) => 'state' in verdict),
      refused: all.filter((verdict) => 'reason' in verdict),
    }
  }
}
