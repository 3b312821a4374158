import type { Command } from 'commander'
import { parseVault } from '../../arguments.ts'
import { report } from '../../output.ts'
import { withClient } from '../../with-client.ts'

export function registerRestore(vault: Command): void {
  vault
    .command('restore')
    .description('bring back a removed vault whose data has not been freed')
    .argument('<name>', 'as `strew vault ls --removed` lists it', parseVault)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { json?: boolean }) => {
      await withClient(async (client) => client.restoreVault(await client.vault(name, { removed: true })))
      report(options, { name }, () => [`"${name}" is in use again.`])
    })
}
