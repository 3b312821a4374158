import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import { formatSize, parseSize } from '../../platform/quantities.ts'
import { parseRemote, parseWholeNumber } from '../arguments.ts'
import { fileJson, inputFrom } from '../files.ts'
import { report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { sizesIn } from '../transfer/sources.ts'
import { withVault } from '../with-client.ts'

export interface EditOptions {
  at?: number
  delete?: number
  insert?: string
  ifVersion?: number
  json?: boolean
}

export async function edit(remote: string, options: EditOptions): Promise<void> {
  const { vault: name, path } = parseRemote(remote)
  if (options.delete === undefined && options.insert === undefined)
    throw new InvalidError('an edit needs --delete, --insert or both')
  const insert = options.insert === undefined ? undefined : await inputFrom(options.insert)
  const info = await withVault(name, async (vault, signal) => {
    const { onTotal, onProgress } = progressBar('storing')
    if (options.insert && options.insert !== '-') onTotal?.((await sizesIn([options.insert]))[0])
    const change = { at: options.at, remove: options.delete, insert }
    return vault.edit(path, change, { ifVersion: options.ifVersion, signal, onProgress })
  })
  report(options, fileJson(info), ({ version, size }) => [
    `Stored ${name}:${path} as version ${version} (${formatSize(size)}).`,
  ])
}

export function register(program: Command): void {
  program
    .command('edit')
    .description('change part of a file, and upload only the new bytes')
    .argument('<vault:path>')
    .requiredOption('--at <offset>', 'where the change starts, counted from 0', parseSize)
    .option('--delete <bytes>', 'how many bytes to take out there', parseSize)
    .option('--insert <file>', 'a file to put in there, or - for standard input')
    .option('--if-version <version>', 'edit only this version', parseWholeNumber)
    .option('--json', 'print JSON')
    .action(edit)
}
