import type { Command } from 'commander'
import { approval, nowHelp } from '../../approval.ts'
import { parseVault } from '../../arguments.ts'
import { formatTime } from '../../files.ts'
import { report } from '../../output.ts'
import { currentOrRemoved, withClient } from '../../with-client.ts'

export function registerRm(vault: Command): void {
  vault
    .command('rm')
    .description('remove a vault; its data is freed after 7 days, and it can be restored until then')
    .argument('<vault>', '', parseVault)
    .option('--now', nowHelp)
    .option('--json', 'print JSON')
    .action(async (name: string, options: { now?: boolean; json?: boolean }) => {
      const approved = await approval(options)
      const purgeAtMs = await withClient(async (client) =>
        client.removeVault(await currentOrRemoved(client, name), approved),
      )
      report(options, { name, purgeAtMs: purgeAtMs ?? null }, () =>
        purgeAtMs === undefined
          ? [`Removed "${name}". The peers are freeing its data.`]
          : [
              `Removed "${name}". Its data stays until ${formatTime(purgeAtMs)}, in case this device is stolen.`,
              `Undo it with \`strew vault restore ${name}\`, or free it with \`strew vault rm --now ${name}\` and your recovery code.`,
            ],
      )
    })
}
