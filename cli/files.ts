import { createReadStream } from 'node:fs'
import { stat } from 'node:fs/promises'
import { DamagedError, InvalidError, NotFoundError, StrewError, systemCodeOf } from '../crypto/errors.ts'
import type { FileInfo, GetReport } from '../owner-client/index.ts'
import { tell } from './output.ts'

export const counted = (count: number, noun: string) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`

/** To the second, in UTC. */
export const formatTime = (ms: number) =>
  new Date(ms)
    .toISOString()
    .replace('T', ' ')
    .replace(/\.\d+Z$/, 'Z')

/** A file's fields in `--json`. */
export function fileJson({ path, size, version, kind, modifiedMs, executable, target }: FileInfo) {
  return { path, size, version, kind, modified: new Date(modifiedMs).toISOString(), executable, target }
}

/** A local file's bytes, or standard input for `-`. */
export async function inputFrom(path: string): Promise<AsyncIterable<Uint8Array>> {
  if (path === '-') return process.stdin
  const stats = await stat(path).catch((error: unknown) => {
    throw systemCodeOf(error) === 'ENOENT' ? new NotFoundError(`there is no file ${path}`) : error
  })
  if (stats.isDirectory()) throw new InvalidError(`${path} is a folder, and a file is needed`)
  return (async function* () {
    yield* createReadStream(path, { highWaterMark: 2 ** 20 })
  })()
}

/** Names each file that a folder's transfer left out, and fails the command if there was one. */
export function failOnProblems(problems: GetReport['problems'], verb: string): void {
  for (const { path, reason } of problems) {
    const [first, ...rest] = reason.split('\n')
    tell(`not ${verb}: ${path}: ${first}`, ...rest)
  }
  if (problems.length === 0) return
  const message = `${counted(problems.length, 'item')} could not be ${verb}. All the rest was.`
  throw problems.some(({ damaged }) => damaged) ? new DamagedError(message) : new StrewError(message)
}
