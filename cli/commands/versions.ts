import type { Command } from 'commander'
import { NotFoundError } from '../../crypto/errors.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote } from '../arguments.ts'
import { formatTime } from '../files.ts'
import { report, table } from '../output.ts'
import { withVault } from '../with-client.ts'

export function register(program: Command): void {
  program
    .command('versions')
    .description("list a path's versions, newest first, deleted ones too")
    .argument('<vault:path>')
    .option('--json', 'print JSON')
    .action(async (remote: string, options: { json?: boolean }) => {
      const { vault: name, path } = parseRemote(remote)
      const versions = (await withVault(name, (vault) => vault.versions(path))).map((found) => ({
        path,
        version: found.version,
        size: found.kind === 'deletion' ? 0 : found.size,
        deleted: found.kind === 'deletion',
        current: found.kind !== 'deletion' && found.current,
        stored: new Date(found.storedMs).toISOString(),
        author: found.author,
      }))
      if (versions.length === 0)
        throw new NotFoundError(`the vault "${name}" keeps no version of ${JSON.stringify(path)}`)
      report(options, versions, () =>
        table([
          ['VERSION', 'STORED', 'SIZE', 'AUTHOR'],
          ...versions.map(({ version, stored, deleted, size, author }) => [
            String(version),
            formatTime(Date.parse(stored)),
            deleted ? 'deleted' : formatSize(size),
            author,
          ]),
        ]),
      )
    })
}
