import { InvalidError } from '../../../crypto/errors.ts'
import { enrolmentVoucherFile } from '../../../network/authority/messages.ts'
import { invitationFile } from '../../../network/membership/invitation.ts'
import { type Role, roles } from '../../../network/transport.ts'
import { parseDuration } from '../../../platform/quantities.ts'
import { printArmoured, warn } from '../../output.ts'
import { type Options, withAuthority } from './unlock.ts'

export const defaultLife = '14d'

export interface InviteOptions extends Options {
  peer?: string
  roles?: string
  zone?: string
  quota?: number
  expires: string
}

export function parseRoles(text: string): Role[] {
  const named = text.split(',').map((role) => role.trim().toLowerCase())
  const unknown = named.find((name) => !roles.some((role) => role === name))
  if (unknown !== undefined) throw new InvalidError(`"${unknown}" is not a role. The roles are ${roles.join(', ')}.`)
  return roles.filter((role) => named.includes(role))
}

export async function invite(options: InviteOptions): Promise<void> {
  const { peer: name, zone, quota } = options
  const lifeMs = parseDuration(options.expires)
  if (lifeMs === 0) throw new InvalidError('--expires takes a time from now, like 14d')
  if (name !== undefined) {
    if (quota !== undefined)
      throw new InvalidError("--quota is for users. A peer's limit is `capacity` in its node.toml.")
    const place = { name, roles: parseRoles(options.roles ?? 'storage'), zone: zone ?? name }
    const voucher = await withAuthority(options, (authority) => authority.invitePeer(place, lifeMs))
    return printArmoured(options, 'token', enrolmentVoucherFile.format(voucher))
  }
  if (options.roles !== undefined || zone !== undefined)
    throw new InvalidError('--roles and --zone go with --peer NAME')
  const invitation = await withAuthority(options, (authority) => authority.inviteUser({ quotaBytes: quota, lifeMs }))
  if (invitation.network.bootstrap.length === 0) {
    warn('no peer that can be dialled is enrolled yet, so this invitation leads to none. Enrol peers first.')
  }
  printArmoured(options, 'invitation', invitationFile.format(invitation))
}
