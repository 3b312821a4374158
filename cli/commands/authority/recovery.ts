import { promisify } from 'node:util'
import { parseDialAddress } from '../../../daemon/config.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import type { Authority } from '../../../network/authority/authority.ts'
import { passphraseCost } from '../../../network/authority/locked-key.ts'
import { networkIdOf } from '../../../network/membership/network-card.ts'
import { counted } from '../../files.ts'
import { report, warn } from '../../output.ts'
import { readSecret } from '../../secret.ts'
import { choosePassphrase, type Options, unpublished, withAuthority } from './unlock.ts'

const codeSource = { what: "the authority's recovery code", variable: 'STREW_AUTHORITY_RECOVERY_CODE' }

/** Prints the recovery code after `lines`, or in JSON beside `fields`. */
export async function handOverCode(options: Options, authority: Authority, fields: object, lines: string[]) {
  const recoveryCode = authority.recoveryCode()
  report(options, { ...fields, recoveryCode }, () => [
    ...lines,
    "Write the authority's recovery code down, and keep it away from this machine. Whoever has it controls the network.",
    'With it, `strew authority recover` replaces a lost folder or passphrase.',
    '',
    ...(recoveryCode.match(/(\S+\s*){1,8}/g) ?? []).map((words) => `  ${words.trim()}`),
  ])
  // It counts as shown only once it has left this process.
  await promisify<string, void>(process.stdout.write.bind(process.stdout))('')
  authority.options.registry.markCodeShown()
}

export function showCode(options: Options): Promise<void> {
  return withAuthority(options, (authority) =>
    handOverCode(options, authority, { network: networkIdOf(authority.key.publicKey) }, []),
  )
}

export async function recover(sources: string[], options: Options & { address?: string[] }): Promise<void> {
  const dir = authorityFolder(options.dir)
  const { recoverAuthority } = await import('../../../daemon/recover-authority.ts')
  const { key, policy, peers, addresses, reached } = await recoverAuthority({
    ...{ folder: dir, sources, cost: passphraseCost, warn },
    addresses: (options.address ?? []).map(parseDialAddress),
    recoveryCode: await readSecret(codeSource),
    passphrase: () => choosePassphrase(options),
  })
  const network = networkIdOf(key)
  report(options, { network, dir, addresses, policy: policy.number, peers, reached }, () => [
    `Network ${network} has its authority in ${dir} again, at ${addresses.join(' and ')}.`,
    `It knows ${counted(peers.length, 'peer')}, and policy ${policy.number} has reached ${reached}.`,
    'Earlier invitations admit no new user, so make new ones.',
    'Run `strew authority serve`, and the peers will renew their certificates.',
  ])
  if (reached === 0) warn(unpublished)
}
