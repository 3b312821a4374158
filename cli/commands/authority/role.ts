import { ConflictError, NotFoundError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { consultPeers, publishPolicy } from '../../../daemon/authority-folder.ts'
import { Census, keepGuestToken } from '../../../daemon/census.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { Role } from '../../../network/transport.ts'
import { sleep, systemClock } from '../../../platform/clock.ts'
import { report, warn } from '../../output.ts'
import { parseRoles } from './invite.ts'
import { enrolledPeer, type Options, unpublished, withAuthority } from './unlock.ts'

const takenWithinMs = 30_000
const pollMs = 100

async function comesToAnnounce(census: Census, peer: PeerId, wanted: readonly Role[]): Promise<boolean> {
  for (const endMs = systemClock.elapsed() + takenWithinMs; systemClock.elapsed() < endMs; ) {
    const roles = census.line.directory.known(peer)?.roles
    if (wanted.every((role) => roles?.includes(role))) return true
    await sleep(systemClock, pollMs)
    // A connection that was lost meanwhile would bring no announcement.
    await census.check(peer)
  }
  return false
}

export function addRoles(who: string, options: Options & { add: string[] }): Promise<void> {
  const added = parseRoles(options.add.join())
  return withAuthority(options, async (authority) => {
    const { registry } = authority.options
    const enrolled = enrolledPeer(registry, who)
    if (!enrolled) throw new NotFoundError(`no enrolled peer is called "${who}". See \`strew authority status\`.`)
    const { id, name } = enrolled
    if (!(await consultPeers(authority, warn))) {
      throw new UnavailableError('no peer answered, so nothing was changed. Run this again when one is up.')
    }
    const token = await keepGuestToken(authorityFolder(options.dir), authority.key)
    await using census = await Census.open(registry, { token })
    const { status, reason } = await census.check(id)
    const announced = census.announcements().get(id)
    if (!announced) {
      throw new UnavailableError(
        `${name} is ${status} (${reason}), and no peer that is up has its certificate. Start it, and run this again.`,
      )
    }
    // It would come to announce the role at its next renewal, and serve it only after a restart.
    if (announced.release === undefined) {
      throw new ConflictError(`${name} runs a release that cannot take a new role. Upgrade it, and run this again.`)
    }
    const { policy, changed, roles } = authority.addRoles(announced.certificate, added)
    const reached = await publishPolicy(authority)
    if (reached === 0) warn(unpublished)
    const taken = status === 'up' && (await comesToAnnounce(census, id, roles))
    report(options, { name, peerId: id, roles, taken, policy: policy.number, changed, reached }, () => [
      `${name} has the roles ${roles.join(', ')}.`,
      ...(status === 'up' ? [] : [`It is ${status} (${reason}), and takes them up when it is back.`]),
    ])
    if (status === 'up' && !taken) {
      throw new UnavailableError(`${name} has not taken them up yet. \`strew node status\` there says why.`)
    }
  })
}
