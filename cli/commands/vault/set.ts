import type { Command } from 'commander'
import { formatDuration, parseDuration } from '../../../platform/quantities.ts'
import { approval, nowHelp } from '../../approval.ts'
import { parseVault } from '../../arguments.ts'
import { formatTime } from '../../files.ts'
import { report } from '../../output.ts'
import { withVault } from '../../with-client.ts'

export function registerSet(vault: Command): void {
  vault
    .command('set')
    .description('change how long old versions stay; a shorter time takes effect after 7 days')
    .argument('<vault>', '', parseVault)
    .requiredOption('--keep <duration>', 'how long old versions stay', parseDuration)
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { keep: number; now?: boolean; json?: boolean }) => {
      const approved = await approval(options)
      const fromMs = await withVault(name, (found) => found.setKeep(options.keep, approved))
      report(options, { keepMs: options.keep, fromMs: fromMs ?? null }, () => [
        `"${name}" keeps old versions for ${formatDuration(options.keep)}${fromMs === undefined ? '' : `, from ${formatTime(fromMs)} on`}.`,
      ])
    })
}
