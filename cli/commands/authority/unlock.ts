import { authorityOptions, exchangePolicy, openRegistry } from '../../../daemon/authority-folder.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { Amendment } from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import { counted } from '../../files.ts'
import { type JsonOption, report, warn } from '../../output.ts'
import { readSecret } from '../../secret.ts'

export type Options = JsonOption & { dir?: string; passphraseFile?: string }

export function readPassphrase({ passphraseFile }: Options, confirm = false): Promise<string> {
  const what = "the authority's passphrase"
  return readSecret({ what, variable: 'STREW_AUTHORITY_PASSPHRASE', file: passphraseFile, confirm })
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
  // Peers ignore a second policy under a number that they have, so first make sure that ours is the newest.
  const answered = await exchangePolicy(authority, network)
  const { policy, changed } = authority.amend(...amendments)
  const reached = changed && answered > 0 ? await exchangePolicy(authority, network) : answered
  report(options, { policy: policy.number, changed, reached }, () => [
    `${outcome} Policy ${policy.number}${changed ? '' : ' is unchanged, and'} has reached ${counted(reached, 'peer')}.`,
  ])
  if (reached === 0 && authority.options.registry.peers().length > 0) {
    warn('no peer has the policy from this command. When one is up, run `strew authority policy --publish`.')
  }
}
