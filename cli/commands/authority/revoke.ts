import { InvalidError, NotFoundError } from '../../../crypto/errors.ts'
import { peerIdSchema, userIdSchema } from '../../../crypto/ids.ts'
import { keepGuestToken } from '../../../daemon/census.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import { type Assessment, assessRevocation } from '../../../daemon/revocation-risk.ts'
import { revokePeer, revokeUser } from '../../../network/authority/amendments.ts'
import { leastSpareOf, type Risk } from '../../../protocol/audit/risk.ts'
import { counted } from '../../files.ts'
import { report, warn } from '../../output.ts'
import { amendAndPublish, enrolledPeer, type Options, withAuthority } from './unlock.ts'

const maxShownVaults = 20

function describeRisk(risk: Risk): string {
  const parts = Object.entries({ piece: risk.pieces, codeword: risk.codewords, 'key share': risk.shares })
  const lacks = parts.flatMap(([noun, spare = 1]) => {
    if (spare > 0) return []
    return spare === 0 ? `no spare ${noun}` : `${counted(-spare, noun)} too few`
  })
  return `  ${risk.vault}  ${leastSpareOf(risk) < 0 ? 'unreadable' : 'one loss from unreadable'}: ${lacks.join(', ')}`
}

function warnOf(name: string, { atRisk, unknown }: Assessment): void {
  if (atRisk.length > 0) {
    const lines = [
      `without ${name} and the peers that are down, ${counted(atRisk.length, 'vault')} will be at risk:`,
      ...atRisk.slice(0, maxShownVaults).map(describeRisk),
      ...(atRisk.length > maxShownVaults ? [`  and ${atRisk.length - maxShownVaults} more, which --json lists`] : []),
      'Bring back any peer that is down. The gentler way to retire a peer is to run `strew node drain` on it first.',
    ]
    warn(lines.join('\n'))
  }
  if (unknown.length > 0) warn(`the risk to some vaults could not be found out:\n  ${unknown.join('\n  ')}`)
}

export function revoke(who: string, options: Options & { dryRun?: boolean }): Promise<void> {
  return withAuthority(options, async (authority) => {
    const { registry } = authority.options
    const enrolled = enrolledPeer(registry, who)
    if (enrolled) {
      const { id, name } = enrolled
      const token = await keepGuestToken(authorityFolder(options.dir), authority.key)
      const assessment = await assessRevocation(authority, token, id)
      warnOf(name, assessment)
      if (!options.dryRun)
        return amendAndPublish(options, authority, [revokePeer(id)], `${who} is revoked.`, assessment)
      const isSafe = assessment.atRisk.length + assessment.unknown.length === 0
      return report(options, { changed: false, ...assessment }, () => [
        `${isSafe ? `Every vault can spare ${name}. ` : ''}Nothing was revoked.`,
      ])
    }
    if (options.dryRun) throw new InvalidError(`--dry-run is for an enrolled peer, and "${who}" is none`)
    const [user, device] = [userIdSchema.safeParse(who).data, peerIdSchema.safeParse(who).data]
    const amendment = user ? revokeUser(user) : device && revokePeer(device)
    if (amendment) return amendAndPublish(options, authority, [amendment], `${who} is revoked.`)
    if (registry.withdrawVouchers(who) === 0) {
      throw new NotFoundError(
        `"${who}" is not a peer's name, a peer or device ID, or a user. See \`strew authority status\`.`,
      )
    }
    report(options, { withdrawn: who }, () => [`The enrolment token for ${who} is withdrawn.`])
  })
}
