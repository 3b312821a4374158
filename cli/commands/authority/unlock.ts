import { InvalidError } from '../../../crypto/errors.ts'
import { authorityOptions, consultPeers, openRegistry, publishPolicy } from '../../../daemon/authority-folder.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { Amendment } from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import { counted } from '../../files.ts'
import { type JsonOption, report, warn } from '../../output.ts'
import { readSecret } from '../../secret.ts'

export type Options = JsonOption & { dir?: string; passphraseFile?: string }

export const unpublished =
  'no peer has the policy from this command. When one is up, run `strew authority policy --publish`.'
const minPassphraseLength = 8

function readPassphrase({ passphraseFile }: Options, confirm = false): Promise<string> {
  const what = "the authority's passphrase"
  return readSecret({ what, variable: 'STREW_AUTHORITY_PASSPHRASE', file: passphraseFile, confirm })
}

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
  return await work(await Authority.unlock(await authorityOptions(folder, registry), await readPassphrase(options)))
}

/** Signs the changes as one policy, hands it to the peers and says how far it got. */
export async function amendAndPublish(
  options: Options,
  authority: Authority,
  amendments: Amendment[],
  outcome: string,
) {
  // Taken first, so that a peer which this change revokes is told too.
  const network = authority.card()
  const answered = await consultPeers(authority, warn)
  const { policy, changed } = authority.amend(...amendments)
  const reached = answered ? await publishPolicy(authority, network) : 0
  report(options, { policy: policy.number, changed, reached }, () => [
    `${outcome} Policy ${policy.number}${changed ? '' : ' is unchanged, and'} has reached ${counted(reached, 'peer')}.`,
  ])
  if (reached === 0 && authority.options.registry.peers().length > 0) {
    warn(unpublished)
  }
}
