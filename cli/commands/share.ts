import { type Command, Option } from 'commander'
import { parseUser } from '../../owner-client/tasks/members.ts'
import { parseVault } from '../arguments.ts'
import { report } from '../output.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('share')
    .description('give a user access to a whole vault, its past too, or change their role')
    .argument('<vault>', '', parseVault)
    .argument('<user>', 'what `strew whoami` prints for them', parseUser)
    .addOption(new Option('--role <role>', 'what they may do').choices(['reader', 'writer']).default('reader'))
    .option('--json', 'print JSON')
    .action(async (name: string, user: string, { role, json }: { role: 'reader' | 'writer'; json?: boolean }) => {
      await withVault(name, (vault) => vault.share(user, role))
      report({ json }, { user, role }, () => [`${user} is a ${role} of "${name}".`])
    })
}
