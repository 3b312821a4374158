import type { Command } from 'commander'
import type { Vault } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote } from '../arguments.ts'
import { fileJson, formatTime } from '../files.ts'
import { report, tell } from '../output.ts'
import { holdsFolder } from '../transfer/remote.ts'
import { withVault } from '../with-client.ts'
import { listVaults } from './vault/ls.ts'

async function explainNothing(vault: Vault, name: string, path: string): Promise<string> {
  if (path === '' || (await holdsFolder(vault, path))) return `${name}:${path} is empty.`
  const hint = /[*?]/.test(path) ? ' It is taken as the start of a path, and not as a pattern.' : ''
  return `Nothing in "${name}" matches ${JSON.stringify(path)}.${hint}`
}

async function ls(
  remote: string | undefined,
  { recursive, json }: { recursive?: boolean; json?: boolean },
): Promise<void> {
  if (remote === undefined) return listVaults({ json })
  const { vault: name, path } = parseRemote(remote.includes(':') ? remote : `${remote}:`)
  await withVault(name, async (vault) => {
    const listed = await Array.fromAsync(vault.browse(path, { recursive }), (item) =>
      'isPrefix' in item ? { path: item.path, size: 0, version: 0, kind: 'folder' as const } : fileJson(item),
    )
    if (listed.length === 0) tell(await explainNothing(vault, name, path))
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
    .description('list a folder, the paths that start with a prefix, or your vaults')
    .argument('[vault:prefix]', 'what to list (default: your vaults)')
    .option('-r, --recursive', 'list every file below it')
    .option('--json', 'print JSON')
    .action(ls)
}
