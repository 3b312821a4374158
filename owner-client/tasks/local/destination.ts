import { randomUUID } from 'node:crypto'
import {
  closeSync,
  futimesSync,
  linkSync,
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
import { dirname, join, resolve } from 'node:path'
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

export async function writeAll(descriptor: number, slices: readonly Uint8Array[]): Promise<void> {
  for (let rest = slices; rest.length > 0; ) {
    const length = totalLength(rest)
    const written =
      length < leastQueuedBytes ? writevSync(descriptor, rest) : (await writevLater(descriptor, rest)).bytesWritten
    rest = written === length ? [] : [Buffer.concat(rest).subarray(written)]
  }
}

export const nameTaken = 'a local file has that name already'

export class NameTakenError extends LocalFileError {
  readonly path: string

  constructor(path: string) {
    super(nameTaken)
    this.path = path
  }
}

function refuseIfTaken(path: string): void {
  if (lstatSync(path, { throwIfNoEntry: false })) throw new NameTakenError(path)
}

/** Gives a finished file its name. A hard link takes the name only if it is free, even against another program. */
function giveName(temporary: string, path: string, replace: boolean): void {
  if (!replace) {
    try {
      linkSync(temporary, path)
      rmSync(temporary)
      return
    } catch {
      // Some disks have no hard links.
      refuseIfTaken(path)
    }
  }
  renameSync(temporary, path)
}

/** A file that takes its name only once it is whole. */
export class PartialFile implements Disposable {
  readonly #path: string
  readonly #temporary: string
  readonly #descriptor: number
  readonly #replace: boolean
  #state: 'open' | 'closed' | 'named' = 'open'

  constructor(path: string, executable: boolean, replace = true) {
    if (!replace) refuseIfTaken(path)
    this.#replace = replace
    this.#path = path
    this.#temporary = temporaryBeside(path)
    // A file that is replaced must not become readable to more people than before.
    const before = lstatSync(path, { throwIfNoEntry: false })
    const mode = before?.isFile() ? before.mode & 0o666 : 0o666
    this.#descriptor = openSync(this.#temporary, 'wx', executable ? mode | ((mode & 0o444) >> 2) : mode)
  }

  write(slices: readonly Uint8Array[]): Promise<void> {
    return writeAll(this.#descriptor, slices)
  }

  finish(modifiedMs: number | undefined): void {
    if (modifiedMs !== undefined) futimesSync(this.#descriptor, new Date(), timeOf(modifiedMs))
    this.#state = 'closed'
    closeSync(this.#descriptor)
    giveName(this.#temporary, this.#path, this.#replace)
    this.#state = 'named'
  }

  [Symbol.dispose](): void {
    if (this.#state === 'open') closeSync(this.#descriptor)
    if (this.#state !== 'named') rmSync(this.#temporary, { force: true })
  }
}

export function placeLink(path: string, { target, modifiedMs }: StoredFile, replace = true): void {
  if (!replace) refuseIfTaken(path)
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
  readonly #made = new Set<string>()

  constructor(root: string) {
    this.#root = root
    if (mkdirSync(root, { recursive: true }) !== undefined) this.#made.add(resolve(root))
  }

  has(relative: string): boolean {
    try {
      return lstatSync(this.prepare(relative), { throwIfNoEntry: false }) !== undefined
    } catch {
      // Writing it will meet the same trouble, and report it.
      return false
    }
  }

  /** Whether a folder was not there before. */
  hasMade(folder: string): boolean {
    return this.#made.has(resolve(folder))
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
      if (!found) {
        mkdirSync(folder)
        this.#made.add(resolve(folder))
      } else if (!found.isDirectory())
        throw new LocalFileError(`${folder} is a ${found.isSymbolicLink() ? 'link' : 'file'}, not a folder`)
      this.#folders.add(folder)
    }
    return join(folder, last)
  }
}
