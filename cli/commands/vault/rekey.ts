import type { Command } from 'commander'
import { formatSize } from '../../../platform/quantities.ts'
import { approval, describeWaiting, nowHelp } from '../../approval.ts'
import { parseVault } from '../../arguments.ts'
import { report } from '../../output.ts'
import { progressBar } from '../../progress.ts'
import { withVault } from '../../with-client.ts'

export function registerRekey(vault: Command): void {
  vault
    .command('rekey')
    .description("encrypt earlier epochs' data under the present key; run it again if it is interrupted")
    .argument('<vault>', '', parseVault)
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { now?: boolean; json?: boolean }) => {
      const approved = await approval(options)
      const result = await withVault(name, (found, signal) =>
        found.rekey({ ...approved, ...progressBar('encrypting'), signal }),
      )
      report(options, result, ({ bytes, epoch }) => [
        `Encrypted ${formatSize(bytes)} again. Every version now lies in epoch ${epoch} or later.`,
        ...describeWaiting(name, result),
      ])
    })
}
