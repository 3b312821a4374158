import type { Command } from 'commander'
import { approval } from '../../approval.ts'
import { parseVault, parseWholeNumber } from '../../arguments.ts'
import { report } from '../../output.ts'
import { withClient } from '../../with-client.ts'

export function registerAbandon(vault: Command): void {
  vault
    .command('abandon')
    .description(
      'give up for good an epoch whose key a writer spoiled, and what was written in it; needs your recovery code',
    )
    .argument('<vault>', '', parseVault)
    .requiredOption('--epoch <number>', 'the epoch that does not open', parseWholeNumber)
    .option('--json', 'print JSON')
    .action(async (name: string, { epoch, json }: { epoch: number; json?: boolean }) => {
      const approved = await approval({ now: true })
      await withClient(async (client) => (await client.vault(name)).abandonEpoch(epoch, approved))
      report({ json }, { epoch }, () => [`Epoch ${epoch} is given up. \`strew log ${name}\` shows who opened it.`])
    })
}
