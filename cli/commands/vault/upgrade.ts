import type { Command } from 'commander'
import { parseVault } from '../../arguments.ts'
import { describeOrder, type HealFlags, healOptionsOf, withHealFlags } from '../../healing.ts'
import { report } from '../../output.ts'
import { withVault } from '../../with-client.ts'

const changes = [
  '  Its key servers replace those that are lost and renew their shares, with no owner.',
  '  It gets an auditor by itself, unless you have dismissed one.',
  '  Its code can be changed.',
  '  Older releases of Strew cannot open it or hold its data, and there is no way back.',
]

export function registerUpgrade(vault: Command): void {
  const command = vault
    .command('upgrade')
    .description('move a vault to the newest format, once all its peers and members run this release; no data moves')
    .argument('<vault>', '', parseVault)
  withHealFlags(command)
    .option('--dry-run', 'check the peers and say what would change')
    .option('--json', 'print JSON')
    .action((name: string, options: HealFlags & { dryRun?: boolean; json?: boolean }) =>
      withVault(name, async (found, signal, client) => {
        const { dryRun } = options
        const { from, format } = await found.upgrade({ ...healOptionsOf(options), dryRun, signal })
        report(options, { from, format, upgraded: from < format && !dryRun }, () => {
          if (from === format) return [`"${name}" is in format ${format} already.`, describeOrder(client, found.info)]
          if (dryRun) return [`"${name}" can move from format ${from} to ${format}. Then:`, ...changes]
          return [`"${name}" is now in format ${format}:`, ...changes, describeOrder(client, found.info)]
        })
      }),
    )
}
