import type { Random } from '../crypto/random.ts'
import { systemRandom } from '../crypto/random.ts'
import type { Warning } from '../owner-client/index.ts'
import { type Clock, systemClock } from '../platform/clock.ts'
import type { Disk } from '../platform/disk.ts'
import { WatchedDatabases } from '../platform/watched-databases.ts'

/** All that a gateway touches besides its client. It keeps its own files in `gateway/` on the disk. */
export interface Place {
  disk: Disk
  clock: Clock
  random: Random
  warn(warning: Warning): void
}

export function placeAt(home: string, warn: Place['warn']): Place {
  const loss = { fate: 'the download links or unfinished uploads in it are lost', advice: 'Start the gateway again' }
  const { disk } = new WatchedDatabases(home, loss, (message) => warn({ message }))
  return { disk, clock: systemClock, random: systemRandom, warn }
}
