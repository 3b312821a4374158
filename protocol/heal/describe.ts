import type { PeerId } from '../../crypto/ids.ts'
import type { Directory } from '../../network/directory.ts'
import type { Departure, Healed } from '../log/plan.ts'
import { nameOf } from '../quorum.ts'

const departureWords: Record<Departure, string> = {
  absent: 'was absent for longer than repair.grace',
  revoked: 'was revoked',
  draining: 'was being drained',
  shareless: 'could not keep a share',
  cheated: 'dealt wrongly',
}

export function describeHealed(directory: Directory, { cause, left, joined, cheats }: Healed): string {
  const name = (peer: PeerId | undefined) => (peer ? nameOf(directory, peer) : '')
  const seats = left.map(
    ({ peer, why }, i) => `${name(joined[i])} replaces ${name(peer)}, which ${departureWords[why]}`,
  )
  const words = {
    auditor: [`${name(joined[0])} becomes the auditor`],
    seats: [...seats, 'all shares are new'],
    missing: ['a key server lacked its share', 'all shares are new'],
    schedule: ['all shares are new, on schedule'],
  }
  return [...words[cause], ...cheats.map((peer) => `${name(peer)} ${departureWords.cheated}`)].join('; ')
}
