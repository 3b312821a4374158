import { randomUUID } from 'node:crypto'
import {
  closeSync,
  futimesSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  symlinkSync,
  writev,
  writevSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { asBuffer, totalLength } from '../../../crypto/bytes.ts'
import type { StoredFile } from '../../parts/catalog/changes.ts'
import { LocalFileError } from './problems.ts'

const writevLater = promisify(writev)
/** Below this, a blocking write is cheaper than a trip through the thread pool. */
const leastQueuedBytes = 256 * 1024

const temporaryBeside = (path: string) => join(dirname(path), `.strew-${randomUUID().slice(0, 13)}.part`)

/** Node takes a negative number of seconds for "now", so times before 1970 go as dates. */
export const timeOf = (ms: number) => (ms < 0 ? new Date(ms) : ms / 1000)

export async function writeAll(descriptor: number, chunks: readonly Uint8Array[]): Promise<void> {
  for (let rest = chunks; rest.length > 0; ) {
    const length = totalLength(rest)
    const written =
      length < leastQueuedBytes ? writevSync(descriptor, rest) : (await writevLater(descriptor, rest)).bytesWritten
    rest = written === length ? [] : [Buffer.concat(rest).subarray(written)]
  }
}

/** A file that takes its name only once it is whole. */
export class PartialFile implements Disposable {
  readonly #path: string
  readonly #temporary: string
  readonly #descriptor: number
  #state: 'open' | 'closed' | 'named' = 'open'

  constructor(path: string, executable: boolean) {
    this.#path = path
    this.#temporary = temporaryBeside(path)
    // A file that is replaced must not become readable to more people than before.
    const before = lstatSync(path, { throwIfNoEntry: false })
    const mode = before?.isFile() ? before.mode & 0o666 : 0o666
    this.#descriptor = openSync(this.#temporary, 'wx', executable ? mode | ((mode & 0o444) >> 2) : mode)
  }

  write(chunks: readonly Uint8Array[]): Promise<void> {
    return writeAll(this.#descriptor, chunks)
  }

  finish(modifiedMs: number | undefined): void {
    if (modifiedMs !== undefined) futimesSync(this.#descriptor, new Date(), timeOf(modifiedMs))
    this.#state = 'closed'
    closeSync(this.#descriptor)
    renameSync(this.#temporary, this.#path)
    this.#state = 'named'
  }

  [Symbol.dispose](): void {
    if (this.#state === 'open') closeSync(this.#descriptor)
    if (this.#state !== 'named') rmSync(this.#temporary, { force: true })
  }
}

export function placeLink(path: string, { target, modifiedMs }: StoredFile): void {
  const temporary = temporaryBeside(path)
  symlinkSync(asBuffer(target ?? new Uint8Array(0)), temporary)
  try {
    if (modifiedMs !== undefined) lutimesSync(temporary, new Date(), timeOf(modifiedMs))
    renameSync(temporary, path)
  } finally {
    rmSync(temporary, { force: true })
  }
}

/** A local folder that names from a vault cannot lead out of. */
export class Destination {
  readonly #root: string
  /** Known to be real folders. A rename cannot put a file or a link in a folder's place, so they stay that. */
  readonly #folders = new Set<string>()

  constructor(root: string) {
    this.#root = root
    mkdirSync(root, { recursive: true })
  }

  /** The local path for a relative one, with the folders on the way made. Through no link, old or new. */
  prepare(relative: string): string {
    const names = relative.split('/')
    const last = names.pop() ?? ''
    if (names.includes('') || [...names, last].some((name) => name === '.' || name === '..')) {
      throw new LocalFileError('its path has an empty, "." or ".." part, which has no place in a folder')
    }
    let folder = this.#root
    for (const name of names) {
      folder = join(folder, name)
      if (this.#folders.has(folder)) continue
      const found = lstatSync(folder, { throwIfNoEntry: false })
      if (!found) mkdirSync(folder)
      else if (!found.isDirectory())
        throw new LocalFileError(`${folder} is a ${found.isSymbolicLink() ? 'link' : 'file'}, not a folder`)
      this.#folders.add(folder)
    }
    return join(folder, last)
  }
}
