import { getSystemErrorMap } from 'node:util'
import { messageOf } from '../../../crypto/errors.ts'
import type { TransferOptions } from '../../files/writes.ts'

/** One file that a folder's transfer had to leave out. */
export interface Problem {
  path: string
  reason: string
}

export interface LocalOptions extends TransferOptions {
  /** Called first, with the number of bytes to come if that is known, and of files where they are counted. */
  onTotal?: ((bytes: number | undefined, files?: number) => void) | undefined
  /** Called each time that a file has been dealt with, even if it had to be left out. */
  onFile?: (() => void) | undefined
}

/** A failure of one local file. It says nothing about the others, or about the network. */
export class LocalFileError extends Error {}

/** A system error in plain words, without the call and the path that Node adds. */
export function reasonOf(error: unknown): string {
  const errno = error instanceof Error && 'errno' in error && typeof error.errno === 'number' ? error.errno : 0
  return getSystemErrorMap().get(errno)?.[1] ?? messageOf(error)
}

export function local(error: unknown): never {
  throw error instanceof LocalFileError ? error : new LocalFileError(reasonOf(error), { cause: error })
}

/** Tells `onTotal` of the sizes of the files to come. */
export function announceTotal({ onTotal }: LocalOptions, sizes: () => Iterable<number>): void {
  if (!onTotal) return
  let [bytes, files] = [0, 0]
  for (const size of sizes()) [bytes, files] = [bytes + size, files + 1]
  onTotal(bytes, files)
}
