import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote, parseWholeNumber } from '../arguments.ts'
import { counted, failOnProblems } from '../files.ts'
import { report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'

interface Options {
  ifVersion?: number
  json?: boolean
}

async function put(source: string, remote: string, { ifVersion, json }: Options): Promise<void> {
  const { vault: name, path } = parseRemote(remote)
  if (source === '-' && (path === '' || path.endsWith('/'))) {
    throw new InvalidError(`standard input has no name. Give it one, like ${name}:${path}notes.txt.`)
  }
  await withVault(name, async (vault, signal) => {
    const options = { ...progressBar('storing'), ifVersion, signal }
    const fromInput = async () => {
      const { version, size } = await vault.put(path, process.stdin, options)
      return { path, version, files: 1, bytes: size, sentBytes: undefined, problems: [] }
    }
    const result = await (source === '-' ? fromInput() : vault.upload(source, path, options))
    report({ json }, { ...result, size: result.bytes }, ({ path, version, files, bytes, sentBytes = bytes }) => {
      const what =
        version === undefined ? `${counted(files, 'file')} in ${name}:${path}` : `${name}:${path} as version ${version}`
      return [
        `Stored ${what} (${formatSize(bytes)}${sentBytes < bytes ? `, of which ${formatSize(sentBytes)} was new` : ''}).`,
      ]
    })
    failOnProblems(result.problems, 'stored')
  })
}

export function register(program: Command): void {
  program
    .command('put')
    .description("store a file, or a folder's contents")
    .argument('<source>', 'a file, a folder, or - for standard input')
    .argument('<vault:path>', 'where it goes; a file keeps its name if this ends in / or :')
    .option(
      '--if-version <version>',
      'write only over this version; 0 means that the path must be free',
      parseWholeNumber,
    )
    .option('--json', 'print JSON')
    .action(put)
}
