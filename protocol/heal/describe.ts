import type { PeerId } from '../../crypto/ids.ts'
import type { Directory } from '../../network/directory.ts'
import type { ActionOf } from '../log/entry.ts'
import type { Departure, Plan } from '../log/plan.ts'
import { nameOf } from '../quorum.ts'

const departureWords: Record<Departure, string> = {
  absent: 'was absent for longer than repair.grace',
  revoked: 'was revoked',
  draining: 'is being drained',
  shareless: 'could not keep a share',
  cheated: 'dealt wrongly',
}

const causeWords = { missing: 'for a key server that lacked its own', schedule: 'on schedule' }

export function describeChange(directory: Directory, change: Plan['change']): string {
  const name = (peer: PeerId) => nameOf(directory, peer)
  if (change.kind === 'auditor') return `appoint the auditor ${name(change.peer)}`
  const { cause, servers, leaving, cheats } = change
  const given = leaving.map(({ peer, why }) => `${name(peer)}, which ${departureWords[why]}`).join(', and ')
  const what = cause === 'seats' ? `replace ${given}: new shares` : `new shares ${causeWords[cause]},`
  const named = cheats.map((peer) => `; ${name(peer)} ${departureWords.cheated}`).join('')
  return `${what} on ${servers.map(name).join(' ')}${named}`
}

export function describeHeal(directory: Directory, { plan: { change }, shares }: ActionOf<'heal'>): string {
  return change.kind === 'shares' && !shares
    ? 'give up the unfinished changes of shares'
    : describeChange(directory, change)
}
