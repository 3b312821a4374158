import type { Catalog } from '../parts/catalog/catalog.ts'
import {
  type CommonPrefix,
  historyOf,
  type ListOptions,
  listFiles,
  listVersions,
  pathsAfter,
} from '../parts/catalog/listing.ts'
import { type Deletion, describeVersion, type FileInfo, infoOf } from './file-info.ts'
import type { Replica } from './replica.ts'

/**
 * A vault's files as of the last time that its log was read, from this device's index and with no traffic. What is
 * read from it with no `await` between shows the vault at one moment.
 */
export class FileView {
  readonly #catalog: Catalog
  readonly #replica: Pick<Replica, 'agreed'>

  /** @internal */
  constructor(catalog: Catalog, replica: Pick<Replica, 'agreed'>) {
    this.#replica = replica
    this.#catalog = catalog
  }

  /** Files, links and recorded folders. */
  get count(): number {
    return this.#catalog.fileCount
  }

  /** Where the log has forked, it throws for a path on which the branches may disagree. */
  current(path: string): FileInfo | undefined {
    const found = this.#replica.agreed(this.#catalog.current(path))
    return found && infoOf(found)
  }

  version(path: string, version: number): FileInfo | Deletion | undefined {
    const found = this.#catalog.version(path, version)
    return found && describeVersion(found)
  }

  /** A path's versions that are older than `before`, newest first. */
  *versions(path: string, before?: number): Generator<FileInfo | Deletion> {
    for (const version of historyOf(this.#catalog, path, before)) yield describeVersion(version)
  }

  /** The current files, in the byte order of their paths. A folder is listed only while it is empty. */
  *list(options: ListOptions = {}): Generator<FileInfo | CommonPrefix> {
    for (const listed of listFiles(this.#catalog, options)) yield 'isPrefix' in listed ? listed : infoOf(listed)
  }

  /** The versions of every path, deleted paths too: by path, and newest first within each. */
  *listVersions(options: ListOptions = {}): Generator<FileInfo | Deletion | CommonPrefix> {
    for (const listed of listVersions(this.#catalog, options))
      yield 'isPrefix' in listed ? listed : describeVersion(listed)
  }

  /** Up to `limit` current paths that follow `after`. It is far quicker than `list`, and suits a search. */
  paths(after: string, limit: number): string[] {
    return pathsAfter(this.#catalog, after, limit)
  }
}
