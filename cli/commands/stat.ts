import type { Command } from 'commander'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote, parseWholeNumber } from '../arguments.ts'
import { fileJson, formatTime } from '../files.ts'
import { report, table } from '../output.ts'
import { withVault } from '../with-client.ts'

async function stat(remote: string, options: { version?: number; json?: boolean }): Promise<void> {
  const { vault: name, path } = parseRemote(remote)
  await withVault(name, async (vault, _, client) => {
    const info = await vault.stat(path, options)
    const segments = vault.locate(info.content)
    report(options, { ...fileJson(info), author: info.author, metadata: info.metadata, segments }, () => [
      ...table([
        ['path', info.path],
        ['size', `${formatSize(info.size)} (${info.size} bytes)`],
        ['kind', info.target ? `link to ${info.target}` : info.executable ? 'executable file' : info.kind],
        ['version', String(info.version)],
        ['modified', formatTime(info.modifiedMs)],
        ['author', info.author],
      ]),
      ...segments.map(
        ({ id, k, pieces }) => `segment ${id}: any ${k} of ${pieces.map(({ peer }) => client.nameOf(peer)).join(' ')}`,
      ),
    ])
  })
}

export function register(program: Command): void {
  program
    .command('stat')
    .description("show a file's details, and where its pieces lie")
    .argument('<vault:path>')
    .option('--version <version>', 'an older version', parseWholeNumber)
    .option('--json', 'print JSON')
    .action(stat)
}
