import type { Command } from 'commander'
import { parseUser } from '../../owner-client/tasks/members.ts'
import { parseVault } from '../arguments.ts'
import { report } from '../output.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('unshare')
    .description("take a member's access away; keys that they kept open nothing written afterwards")
    .argument('<vault>', '', parseVault)
    .argument('<user>', 'as `strew members` lists them', parseUser)
    .option('--json', 'print JSON')
    .action(async (name: string, user: string, options: { json?: boolean }) => {
      await withVault(name, (vault) => vault.unshare(user))
      report(options, { user, role: null }, () => [
        `${user} is out of "${name}". To encrypt what they could read under a new key too: strew vault rekey ${name}`,
      ])
    })
}
