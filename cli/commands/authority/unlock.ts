import { InvalidError } from '../../../crypto/errors.ts'
import { authorityOptions, consultPeers, openRegistry, publishPolicy } from '../../../daemon/authority-folder.ts'
import { keepGuestToken } from '../../../daemon/census.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { Amendment } from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import type { EnrolledPeer, Registry } from '../../../network/authority/registry.ts'
import { counted } from '../../files.ts'
import { type JsonOption, report, warn } from '../../output.ts'
import { readSecret } from '../../secret.ts'

export type Options = JsonOption & { dir?: string; passphraseFile?: string }

export const unpublished =
  'no peer has the policy from this command. When one is up, run `strew authority policy --publish`.'
const minPassphraseLength = 8
const passphraseVariable = 'STREW_AUTHORITY_PASSPHRASE'

function readPassphrase({ passphraseFile }: Options, confirm = false): Promise<string> {
  return readSecret({ what: "the authority's passphrase", variable: passphraseVariable, file: passphraseFile, confirm })
}

/** Whether it can be had without a prompt. */
export const hasPassphrase = ({ passphraseFile }: Options): boolean =>
  Boolean(passphraseFile || process.env[passphraseVariable] || process.env[`${passphraseVariable}_FILE`])

export async function choosePassphrase(options: Options): Promise<string> {
  const passphrase = await readPassphrase(options, true)
  if ([...passphrase].length >= minPassphraseLength) return passphrase
  throw new InvalidError(
    `the passphrase guards the whole network. Choose one of at least ${minPassphraseLength} characters.`,
  )
}

export async function withAuthority<T>(options: Options, work: (authority: Authority) => T | Promise<T>): Promise<T> {
  const folder = authorityFolder(options.dir)
  using registry = openRegistry(folder)
  const authority = await Authority.unlock(await authorityOptions(folder, registry), await readPassphrase(options))
  await keepGuestToken(folder, authority.key)
  return await work(authority)
}

/** By its name or its ID. */
export function enrolledPeer(registry: Registry, who: string): EnrolledPeer | undefined {
  const named = registry.peers().filter(({ id, name }) => name === who || id === who)
  // A folder that had lost a peer may have given its name to another.
  if (named.length > 1) {
    throw new InvalidError(`several peers are called ${who}. Name one of ${named.map(({ id }) => id).join(', ')}.`)
  }
  return named[0]
}

/** Signs the changes as one policy, hands it to the peers and says how far it got. */
export async function amendAndPublish(
  options: Options,
  authority: Authority,
  amendments: Amendment[],
  outcome: string,
  fields: object = {},
) {
  // Taken first, so that a peer which this change revokes is told too.
  const network = authority.card()
  const answered = await consultPeers(authority, warn)
  const { policy, changed } = authority.amend(...amendments)
  const reached = answered ? await publishPolicy(authority, network) : 0
  report(options, { policy: policy.number, changed, reached, ...fields }, () => [
    `${outcome} Policy ${policy.number}${changed ? '' : ' is unchanged, and'} has reached ${counted(reached, 'peer')}.`,
  ])
  if (reached === 0 && authority.options.registry.peers().length > 0) {
    warn(unpublished)
  }
}
