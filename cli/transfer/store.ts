import { InvalidError, kindOf, messageOf } from '../../crypto/errors.ts'
import type { PutReport, Vault } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import { Budget } from '../../platform/turns.ts'
import { parseRemote } from '../arguments.ts'
import { counted, failOnProblems } from '../files.ts'
import { type JsonOption, report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'
import { asFolder, holdsFile } from './remote.ts'
import { isSmallFile, nameSources, sizesIn } from './sources.ts'

/** A small file's time goes in round trips, and it holds little memory meanwhile. */
const smallFilesAtOnce = 8

export interface StoreOptions extends JsonOption {
  ifVersion?: number | undefined
}

type Stored = Omit<PutReport, 'sentBytes'> & { sentBytes: number | undefined }
type Storing = (vault: Vault, signal: AbortSignal) => Promise<Stored>

function oneSource(source: string, path: string, { ifVersion }: StoreOptions): Storing {
  return async (vault, signal) => {
    const options = { ...progressBar('storing'), ifVersion, signal }
    if (source !== '-') return vault.upload(source, path, options)
    const { version, size } = await vault.put(path, process.stdin, options)
    return { path, version, files: 1, bytes: size, sentBytes: undefined, problems: [] }
  }
}

/** Each goes into the folder under its own name. One that cannot be read does not stop the others. */
function severalSources(sources: readonly string[], path: string, { ifVersion }: StoreOptions): Storing {
  if (ifVersion !== undefined) throw new InvalidError('a version belongs to one file, and these are several sources')
  const named = nameSources(sources)
  const folder = asFolder(path)
  return async (vault, signal) => {
    if (await holdsFile(vault, path))
      throw new InvalidError(`${JSON.stringify(path)} is a file, and several sources need a folder`)
    const { onTotal, ...progress } = progressBar('storing')
    if (onTotal) {
      const sizes = await sizesIn(named.values())
      onTotal(
        sizes.reduce((sum, size) => sum + size, 0),
        sizes.length,
      )
    }
    const total: PutReport = { path: folder, version: undefined, files: 0, bytes: 0, sentBytes: 0, problems: [] }
    const failed = new AbortController()
    const options = { ...progress, signal: AbortSignal.any([signal, failed.signal]) }
    const storeOne = async (name: string, source: string) => {
      try {
        options.signal.throwIfAborted()
        const stored = await vault.upload(source, folder + name, options)
        for (const count of ['files', 'bytes', 'sentBytes'] as const) total[count] += stored[count]
        total.problems = total.problems.concat(stored.problems)
      } catch (error) {
        // Any other failure is the vault's or the network's, and would meet the rest too.
        if (!['invalid', 'not-found'].includes(kindOf(error))) return failed.abort(error)
        total.problems.push({ path: source, reason: messageOf(error).replace(`cannot store ${source}: `, '') })
      }
    }
    const budget = new Budget(smallFilesAtOnce)
    const weightOf = (source: string) => (isSmallFile(source) ? 1 : smallFilesAtOnce)
    await Promise.all([...named].map(([name, source]) => budget.run(weightOf(source), () => storeOne(name, source))))
    failed.signal.throwIfAborted()
    return total
  }
}

/** Stores local files and folders, or standard input, at `VAULT:PATH`, and prints the result. */
export async function store(sources: readonly string[], remote: string, options: StoreOptions): Promise<void> {
  const { vault: name, path } = parseRemote(remote)
  const [source = '', ...others] = sources
  if (source === '-' && others.length === 0 && path === asFolder(path)) {
    throw new InvalidError(`standard input has no name. Give it one, like ${name}:${path}notes.txt.`)
  }
  const storing = others.length > 0 ? severalSources(sources, path, options) : oneSource(source, path, options)
  await withVault(name, async (vault, signal) => {
    const result = await storing(vault, signal)
    report(options, { ...result, size: result.bytes }, ({ path, version, files, bytes, sentBytes = bytes }) => {
      const what =
        version === undefined ? `${counted(files, 'file')} in ${name}:${path}` : `${name}:${path} as version ${version}`
      return [
        `Stored ${what} (${formatSize(bytes)}${sentBytes < bytes ? `, of which ${formatSize(sentBytes)} was new` : ''}).`,
      ]
    })
    failOnProblems(result.problems, 'stored')
  })
}
