import { statSync } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import { InvalidError } from '../../crypto/errors.ts'

const maxSmallFileBytes = 4 * 2 ** 20

/** Local sources by the name that each gets in one folder. Throws if one would overwrite another. */
export function nameSources(sources: readonly string[]): Map<string, string> {
  const named = new Map<string, string>()
  for (const source of sources) {
    if (source === '-') throw new InvalidError('standard input has no name, so it cannot be one of several sources')
    if (source === '') throw new InvalidError('one of the sources is empty')
    const name = basename(resolve(source))
    if (name === '') throw new InvalidError(`${source} has no name, so it cannot be one of several sources`)
    const earlier = named.get(name) ?? source
    if (resolve(earlier) !== resolve(source)) {
      throw new InvalidError(
        `${earlier} and ${source} would both be stored as "${name}". Nothing was stored: give each its own destination.`,
      )
    }
    named.set(name, earlier)
  }
  return named
}

/** The size of each file in these sources, for a progress bar. What cannot be read is left to the transfer to report. */
export async function sizesIn(sources: Iterable<string>): Promise<number[]> {
  const sizes: number[] = []
  const add = async (path: string): Promise<void> => {
    const stats = await stat(path).catch(() => undefined)
    if (!stats?.isDirectory()) return void sizes.push(stats?.size ?? 0)
    for (const entry of await readdir(path, { withFileTypes: true }).catch(() => [])) {
      if (entry.isSymbolicLink()) sizes.push(0)
      else await add(join(path, entry.name))
    }
  }
  for (const source of sources) await add(source)
  return sizes
}

export function isSmallFile(source: string): boolean {
  try {
    const stats = statSync(source)
    return stats.isFile() && stats.size <= maxSmallFileBytes
  } catch {
    return false
  }
}
