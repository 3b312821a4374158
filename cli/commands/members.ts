import type { Command } from 'commander'
import { parseVault } from '../arguments.ts'
import { report, table } from '../output.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('members')
    .description("list a vault's owner, writers and readers")
    .argument('<vault>', '', parseVault)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { json?: boolean }) => {
      const members = await withVault(name, (vault) => vault.members())
      report(options, members, () => table(members.map(({ user, role }) => [user, role])))
    })
}
