import type { Command } from 'commander'
import { approval, nowHelp } from '../../approval.ts'
import { collect, parseThreshold, parseVault, type Threshold } from '../../arguments.ts'
import { report } from '../../output.ts'
import { withVault } from '../../with-client.ts'

interface Options {
  replace?: string[]
  threshold?: Threshold
  now?: boolean
  json?: boolean
}

export function registerReshare(vault: Command): void {
  vault
    .command('reshare')
    .description('deal a fresh threshold key, and replace the key servers that do not answer; no file data moves')
    .argument('<vault>', '', parseVault)
    .option('--replace <peer>', 'a key server to give up, by name or peer ID; may be repeated', collect)
    .option('--threshold <t/m>', 'another threshold or number of key servers', parseThreshold)
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: Options) => {
      const { replace, threshold } = options
      const approved = await approval(options)
      await withVault(name, async (found, _, client) => {
        const keyServers = await found.reshare({ ...approved, replace, threshold })
        report(options, { keyServers, threshold: found.info.threshold }, (result) => [
          `"${name}" now opens with any ${result.threshold} of ${keyServers.map((peer) => client.nameOf(peer)).join(', ')}.`,
          approved.recoveryCode
            ? 'The old shares are being erased.'
            : 'The old shares open nothing new. They are erased in 7 days, in case this device is stolen.',
        ])
      })
    })
}
