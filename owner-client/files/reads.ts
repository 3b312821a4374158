import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import { type Catalog, type FileVersion, withFile } from '../parts/catalog/catalog.ts'
import { type Content, sliceContent } from '../parts/content.ts'
import type { Naming } from '../parts/naming.ts'
import type { Replica } from './replica.ts'
import { notFound } from './trees.ts'

/** Both ends count. Without `last`, or with one past the end, it runs to the end. */
export interface ByteRange {
  first: number
  last?: number | undefined
}

export interface ReadOptions {
  version?: number | undefined
  range?: ByteRange | undefined
}

export function findVersion(
  { catalog, naming, replica }: { catalog: Catalog; naming: Naming; replica: Pick<Replica, 'agreed'> },
  path: string,
  number?: number,
): FileVersion {
  if (number === undefined) {
    const current = replica.agreed(catalog.current(path))
    if (!current) throw notFound(naming, path)
    return current
  }
  const version = catalog.version(path, number)
  const found = withFile(version)
  if (found) return found
  throw new NotFoundError(
    version
      ? `version ${number} of ${JSON.stringify(path)} is its deletion`
      : `${JSON.stringify(path)} has no version ${number}`,
  )
}

export function contentIn(
  { path, size, file }: { path: string; size: number; file: { content: Content } },
  range?: ByteRange,
): Content {
  if (!range) return file.content
  const { first, last = Number.MAX_SAFE_INTEGER - 1 } = range
  if (!Number.isSafeInteger(first) || !Number.isSafeInteger(last) || first < 0 || last < first) {
    throw new InvalidError(`${first}-${last} is not a range of bytes`)
  }
  if (first >= size)
    throw new InvalidError(`the range starts at ${first}, and ${JSON.stringify(path)} has only ${size} bytes`)
  return sliceContent(file.content, first, last + 1)
}
