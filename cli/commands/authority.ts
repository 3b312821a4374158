import { type Command, Option } from 'commander'
import { bankSchema } from '../../crypto/attestation/evidence.ts'
import { authorityFolder } from '../../daemon/folders.ts'
import { runUntilSignalled } from '../../daemon/lifetime.ts'
import { parseSize } from '../../platform/quantities.ts'
import { collect } from '../arguments.ts'
import { approve, policy, retire } from './authority/changes.ts'
import { defaultPcrs, init } from './authority/init.ts'
import { defaultLife, invite } from './authority/invite.ts'
import { recover, showCode } from './authority/recovery.ts'
import { revoke } from './authority/revoke.ts'
import { addRoles } from './authority/role.ts'
import { status } from './authority/status.ts'
import { type Options, withAuthority } from './authority/unlock.ts'

async function serve(options: Options): Promise<void> {
  const { runAuthority } = await import('../../daemon/run-authority.ts')
  await withAuthority(options, (authority) =>
    runUntilSignalled((journal, signal) => runAuthority(authorityFolder(options.dir), authority, journal, signal)),
  )
}

export function register(program: Command): void {
  const authority = program.command('authority').description('enrol peers, invite users and sign the policy')
  const command = (usage: string, description: string) =>
    authority
      .command(usage)
      .description(description)
      .option('--dir <folder>', "the authority's folder (default: STREW_AUTHORITY, or an XDG location)")
      .option('--passphrase-file <file>', 'in place of STREW_AUTHORITY_PASSPHRASE or a prompt')
  const reporting = (usage: string, description: string) => command(usage, description).option('--json', 'print JSON')
  const vendorHelp = "trust a TPM vendor's root and intermediate certificates, in PEM or DER; may be repeated"
  const setHelp = 'change a setting of the policy, as in attest.every=1m; may be repeated'

  reporting('init', "make a new network's key and first policy")
    .option('--address <host:port>', 'where peers and new users reach the authority; may be repeated', collect)
    .option('--vendor <file>', vendorHelp, collect)
    .option('--pcrs <list>', 'the PCRs that make up a state', defaultPcrs)
    .addOption(new Option('--bank <bank>', 'the PCR bank').choices(bankSchema.options).default('sha256'))
    .option('--set <key=value>', setHelp, collect)
    .action(init)
  command('serve', 'answer enrolments, renewals and invitations until stopped').action(serve)
  reporting('invite', 'print a single-use invitation for a user, or with --peer an enrolment token for a machine')
    .option('--quota <size>', 'the most that the user may store', parseSize)
    .option('--peer <name>', "the new peer's name")
    .option('--roles <list>', 'its roles, of storage, keyserver and auditor (default: storage)')
    .option('--zone <zone>', 'what it may fail together with, such as a site (default: its name)')
    .option('--expires <duration>', 'how long it can be used', defaultLife)
    .action(invite)
  reporting('role <peer>', 'give an enrolled peer another role, which its daemon takes up by itself')
    .requiredOption('--add <list>', 'of storage, keyserver and auditor; may be repeated', collect)
    .action(addRoles)
  reporting('approve <name> <report>', 'approve the state in a report from `strew node state`')
    .option('--ima', 'also require an IMA allow-list, and add to it all that the machine has measured')
    .action(approve)
  reporting('retire <name>', 'withdraw a state, and have every peer re-seal its keys').action(retire)
  reporting('revoke <who>', 'shut out a peer, a device or a user, or withdraw the unused token for a name')
    .option('--dry-run', "only say which vaults a peer's revocation would leave at risk")
    .action(revoke)
  reporting('policy', 'show the policy, or change it')
    .option('--set <key=value>', setHelp, collect)
    .option('--vendor <file>', vendorHelp, collect)
    .option('--drop-vendor <file>', 'stop trusting these certificates; may be repeated', collect)
    .option('--publish', 'hand the current policy to the peers again')
    .action(policy)
  reporting('recovery-code', "show the code that rebuilds this authority's folder").action(showCode)
  reporting('recover', "rebuild a lost or damaged folder from the authority's recovery code and the peers")
    .argument('[source...]', "a peer's HOST:PORT, any invitation, or a peer's folder or a user's home")
    .option(
      '--address <host:port>',
      'where the authority is from now on (default: where it was); may be repeated',
      collect,
    )
    .action(recover)
  reporting('status', 'check which peers are up, and list them and the users').action(status)
}
