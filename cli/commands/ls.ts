import type { Command } from 'commander'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote } from '../arguments.ts'
import { fileJson, formatTime } from '../files.ts'
import { report } from '../output.ts'
import { withVault } from '../with-client.ts'

async function ls(remote: string, { recursive, json }: { recursive?: boolean; json?: boolean }): Promise<void> {
  const { vault: name, path } = parseRemote(remote.includes(':') ? remote : `${remote}:`)
  await withVault(name, async (vault) => {
    const listed = await Array.fromAsync(vault.browse(path, { recursive }), (item) =>
      'isPrefix' in item ? { path: item.path, size: 0, version: 0, kind: 'folder' as const } : fileJson(item),
    )
    report({ json }, listed, () =>
      listed.map((item) => {
        const size = item.kind === 'file' ? formatSize(item.size) : item.kind
        const time = 'modified' in item ? formatTime(Date.parse(item.modified)) : ''
        const target = 'target' in item && item.target ? ` -> ${item.target}` : ''
        return `${size.padStart(10)}  ${time.padEnd(20)}  ${item.path}${target}`
      }),
    )
  })
}

export function register(program: Command): void {
  program
    .command('ls')
    .description('list a folder, or the paths that start with a prefix')
    .argument('<vault:prefix>')
    .option('-r, --recursive', 'list every file below it')
    .option('--json', 'print JSON')
    .action(ls)
}
