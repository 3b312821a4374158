import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import { type UserId, userIdSchema } from '../../crypto/ids.ts'
import { maxMembers, maxViewAgeMs } from '../../protocol/limits.ts'
import type { Action } from '../../protocol/log/entry.ts'
import { type MemberRole, roleOfUser } from '../../protocol/log/state.ts'
import { describeFailures } from '../../protocol/quorum.ts'
import type { OpenVault } from '../open-vault.ts'
import { announce } from './announce.ts'
import { newestBar } from './recovery/account.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'naming' | 'warn' | 'rights' | 'replica'>

export interface Member {
  user: UserId
  role: MemberRole
}

export function parseUser(text: string): UserId {
  const parsed = userIdSchema.safeParse(text.trim().toLowerCase())
  if (parsed.success) return parsed.data
  throw new InvalidError(
    `${JSON.stringify(text)} is not a user ID. It starts with "user-", and \`strew whoami\` prints it.`,
  )
}

export async function listMembers(vault: Parts): Promise<Member[]> {
  await vault.replica.syncToRead()
  const { owner, members } = vault.log.state
  return [{ user: owner, role: 'owner' }, ...members]
}

/** Gives a user a role, or with `none` takes it away. It moves no file data, and holds once it returns. */
export async function setRole(vault: Parts, user: UserId, role: 'reader' | 'writer' | 'none'): Promise<void> {
  if (!['reader', 'writer', 'none'].includes(role)) throw new InvalidError('a member is a reader or a writer')
  // The log must shut out the devices that a new member has barred, since storage peers know only the log.
  const barred = role === 'none' ? undefined : await newestBar(vault.session, user)
  let before: MemberRole | undefined
  const seq = await vault.log.append((state) => {
    vault.rights.require('change members', 'owner')
    before = roleOfUser(state, user)
    if (before === 'owner') throw new InvalidError('that is the owner, who always has every right')
    if (!before && role !== 'none' && state.members.length + 1 >= maxMembers) {
      throw new InvalidError(`a vault has at most ${maxMembers} members`)
    }
    if ((before ?? 'none') === role) return undefined
    const actions: Action[] = [{ type: 'member', user, role }]
    const isNews = barred && !state.bars.some((bar) => bar.user === user && bar.generation >= barred.generation)
    return { actions: isNews ? [...actions, { type: 'bar', bar: barred.bar }] : actions }
  })
  if (role === 'writer' || (role === 'reader' && before !== 'writer')) return vault.log.publish()
  // This runs even with nothing to log, since an earlier try may have been cut off after its entry.
  const untold = await announce(vault)
  if (seq === undefined) throw new NotFoundError(`${user} is not a member of "${vault.naming.name}"`)
  if (untold.length === 0) return
  const advice = `these peers could not be told, and will know within ${maxViewAgeMs / 1000} s if they are running`
  vault.warn([advice, ...describeFailures(vault.session.directory, untold)].join('\n'))
}
