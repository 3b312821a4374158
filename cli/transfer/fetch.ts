import { once } from 'node:events'
import { lstatSync } from 'node:fs'
import { posix } from 'node:path'
import { ConflictError, InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { ReadOptions, Vault } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseRemote } from '../arguments.ts'
import { counted, failOnProblems } from '../files.ts'
import { type JsonOption, report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'
import { holdsFile, holdsFolder } from './remote.ts'

export type FetchOptions = ReadOptions & JsonOption

async function toOutput(vault: Vault, path: string, options: ReadOptions, signal: AbortSignal): Promise<void> {
  const info = await vault.stat(path, options).catch(async (error: unknown) => {
    throw error instanceof NotFoundError && (await holdsFolder(vault, path))
      ? new InvalidError(`${JSON.stringify(path)} is a folder, and only a file can go to standard output`)
      : error
  })
  if (info.kind !== 'file') throw new InvalidError(`${JSON.stringify(path)} is a ${info.kind}, and has no content`)
  const progress = process.stdout.isTTY ? {} : progressBar('fetching')
  progress.onTotal?.(options.range ? undefined : info.size)
  for await (const slice of vault.read(info, { ...options, ...progress, signal })) {
    if (!process.stdout.write(slice)) await once(process.stdout, 'drain', { signal })
  }
}

/** Where a file or a folder goes when the user names no place: under its own name, in the current folder. */
async function placeHere(vault: Vault, path: string, { version }: ReadOptions): Promise<string> {
  const name = posix.basename(path) || vault.info.name
  if (name === '.' || name === '..') throw new InvalidError(`nothing here can be named "${name}". Name a destination.`)
  const found = lstatSync(name, { throwIfNoEntry: false })
  // A link is in the way too: it may come from an earlier `get`, and lead anywhere.
  if (found && (!found.isDirectory() || (await holdsFile(vault, path, { version })))) {
    if (!(await holdsFolder(vault, path))) await vault.stat(path, { version })
    throw new ConflictError(`./${name} exists already. Name a destination, such as . to replace a file here.`)
  }
  return `./${name}`
}

/** Writes `VAULT:PATH` to the local disk or to standard output. Only a destination that is named is overwritten. */
export async function fetchTo(remote: string, named: string | undefined, { json, ...options }: FetchOptions) {
  const { vault: name, path } = parseRemote(remote)
  if (named === '') throw new InvalidError('the destination is empty. Use . for this folder, or - for standard output.')
  await withVault(name, async (vault, signal) => {
    if (named === '-') return toOutput(vault, path, options, signal)
    const destination = named ?? (await placeHere(vault, path, options))
    const replace = named !== undefined
    const result = await vault.download(path, destination, { ...options, ...progressBar('fetching'), replace, signal })
    report({ json }, result, ({ files, bytes }) => [
      `Wrote ${counted(files, 'file')} (${formatSize(bytes)}) to ${destination}`,
    ])
    failOnProblems(result.problems, 'written')
  })
}
