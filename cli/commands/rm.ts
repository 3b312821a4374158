import type { Command } from 'commander'
import { parseRemote } from '../arguments.ts'
import { counted } from '../files.ts'
import { report } from '../output.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('rm')
    .description('delete a file or a folder; old versions stay for as long as the vault keeps them')
    .argument('<vault:path>')
    .option('-r, --recursive', 'delete a folder with all that it holds')
    .option('--json', 'print JSON')
    .action(async (remote: string, options: { recursive?: boolean; json?: boolean }) => {
      const { vault: name, path } = parseRemote(remote)
      const files = await withVault(name, (vault) => vault.remove(path, options))
      report(options, { files }, () => [`Deleted ${counted(files, 'file')}.`])
    })
}
