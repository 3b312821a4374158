import type { Command } from 'commander'
import { formatDuration } from '../../../platform/quantities.ts'
import { formatTime } from '../../files.ts'
import { report, table, tell } from '../../output.ts'
import { withClient } from '../../with-client.ts'

export function listVaults(options: { json?: boolean; removed?: boolean }): Promise<void> {
  return withClient(async (client) => {
    // `name` is what other commands take, so a collision shows in it.
    const vaults = (await client.listVaults(options)).map(({ label, ...info }) => ({ ...info, name: label }))
    if (vaults.length === 0 && !options.json) return tell('No vaults yet. Make one with: strew vault create NAME')
    report(options, vaults, () =>
      table([
        ['NAME', 'ROLE', 'CODE', 'THRESHOLD', 'KEEP'],
        ...vaults.map(({ name, role = '', k, n, threshold, keyServers, keepMs, purgeAtMs }) => [
          name,
          role,
          `${k}/${n}`,
          `${threshold}/${keyServers.length}`,
          purgeAtMs === undefined ? formatDuration(keepMs) : `removed, until ${formatTime(purgeAtMs)}`,
        ]),
      ]),
    )
  })
}

export function registerLs(vault: Command): void {
  vault
    .command('ls')
    .description('list the vaults that you own or that are shared with you')
    .option('--removed', 'add the removed vaults that can still be restored')
    .option('--json', 'print JSON')
    .action(listVaults)
}
