import type { Command } from 'commander'
import { parseFraction, parseVault } from '../../arguments.ts'
import { collect } from '../../daemon/command-line.ts'
import { report } from '../../output.ts'
import { withVault } from '../../with-client.ts'

export function registerReshare(vault: Command): void {
  vault
    .command('reshare')
    .description('deal a fresh threshold key, and replace the key servers that do not answer; no file data moves')
    .argument('<name>', '', parseVault)
    .option('--replace <peer>', 'a key server to give up, by name or peer ID; may be repeated', collect)
    .option('--threshold <t/m>', 'another threshold or number of key servers', parseFraction)
    .option('--json', 'print JSON')
    .action(
      (
        name: string,
        { replace, threshold, json }: { replace?: string[]; threshold?: [number, number]; json?: boolean },
      ) =>
        withVault(name, async (found, _, client) => {
          const keyServers = await found.reshare({
            replace,
            threshold: threshold && { t: threshold[0], m: threshold[1] },
          })
          report({ json }, { keyServers, threshold: found.info.threshold }, (result) => [
            `"${name}" now opens with any ${result.threshold} of ${keyServers.map((peer) => client.nameOf(peer)).join(', ')}.`,
          ])
        }),
    )
}
