import { once } from 'node:events'
import type { Command } from 'commander'
import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { ByteRange, ReadOptions } from '../../owner-client/files/reads.ts'
import { folderPrefix } from '../../owner-client/parts/paths.ts'
import type { Vault } from '../../owner-client/vault.ts'
import { formatSize, parseSize } from '../../platform/quantities.ts'
import { parseRemote, parseWholeNumber } from '../arguments.ts'
import { counted, failOnProblems } from '../files.ts'
import { report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'

function parseRange(text: string): ByteRange {
  const [first, last, ...rest] = text.split('-')
  if (!first || last === undefined || rest.length > 0)
    throw new InvalidError(`"${text}" is not a range. Write it like 0-1023.`)
  return { first: parseSize(first), last: last === '' ? undefined : parseSize(last) }
}

async function toOutput(vault: Vault, path: string, options: ReadOptions, signal: AbortSignal): Promise<void> {
  const info = await vault.stat(path, options).catch(async (error: unknown) => {
    const isFolder = error instanceof NotFoundError && !(await vault.list({ prefix: folderPrefix(path) }).next()).done
    throw isFolder
      ? new InvalidError(`${JSON.stringify(path)} is a folder, and only a file can go to standard output`)
      : error
  })
  if (info.kind !== 'file') throw new InvalidError(`${JSON.stringify(path)} is a ${info.kind}, and has no content`)
  const progress = process.stdout.isTTY ? {} : progressBar('fetching')
  progress.onTotal?.(options.range ? undefined : info.size)
  for await (const chunk of vault.read(info, { ...options, ...progress, signal })) {
    if (!process.stdout.write(chunk)) await once(process.stdout, 'drain', { signal })
  }
}

async function get(remote: string, destination: string, { json, ...options }: ReadOptions & { json?: boolean }) {
  const { vault: name, path } = parseRemote(remote)
  if (destination === '')
    throw new InvalidError('the destination is empty. Use . for this folder, or - for standard output.')
  await withVault(name, async (vault, signal) => {
    if (destination === '-') return toOutput(vault, path, options, signal)
    const result = await vault.download(path, destination, { ...options, ...progressBar('fetching'), signal })
    report({ json }, result, ({ files, bytes }) => [
      `Wrote ${counted(files, 'file')} (${formatSize(bytes)}) to ${destination}`,
    ])
    failOnProblems(result.problems, 'written')
  })
}

export function register(program: Command): void {
  program
    .command('get')
    .description("fetch a file, or a folder's contents")
    .argument('<vault:path>')
    .argument('<destination>', 'a file, a folder, or - for standard output')
    .option('--version <version>', 'an older version, as `strew versions` lists them', parseWholeNumber)
    .option('--range <first-last>', 'only these bytes, both ends included', parseRange)
    .option('--json', 'print JSON')
    .action(get)
}
