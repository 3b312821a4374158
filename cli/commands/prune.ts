import type { Command } from 'commander'
import { formatSize } from '../../platform/quantities.ts'
import { approval, describeWaiting, nowHelp } from '../approval.ts'
import { parseVault } from '../arguments.ts'
import { counted } from '../files.ts'
import { report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('prune')
    .description("forget the versions that are past the vault's --keep, and free their space on the peers")
    .argument('<vault>', '', parseVault)
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { now?: boolean; json?: boolean }) => {
      const approved = await approval(options)
      const result = await withVault(name, (vault, signal) =>
        vault.prune({ ...approved, ...progressBar('repacking'), signal }),
      )
      report(options, result, ({ versions, freedBytes, repackedBytes, mergedSegments }) => [
        `Forgot ${counted(versions, 'old version')}, released ${formatSize(freedBytes)} and repacked ${formatSize(repackedBytes)}.`,
        ...(mergedSegments > 0 ? [`Merged ${counted(mergedSegments, 'small segment')}.`] : []),
        ...describeWaiting(name, result),
      ])
    })
}
