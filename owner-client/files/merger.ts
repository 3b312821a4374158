import { ConflictError, InvalidError } from '../../crypto/errors.ts'
import type { SegmentId } from '../../crypto/ids.ts'
import { validate } from '../../crypto/record.ts'
import { formatSize } from '../../platform/quantities.ts'
import { maxFileBytes, maxVaultFiles } from '../../protocol/limits.ts'
import type { Action } from '../../protocol/log/entry.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import type { Catalog, FileVersion } from '../parts/catalog/catalog.ts'
import { type FileChange, fileChangeSchema } from '../parts/catalog/changes.ts'
import { type Content, segmentsOf, sizeOf } from '../parts/content.ts'

/** Decides a change from the current files. It may throw to refuse, and it may run many times. */
export type Plan = (current: (path: string) => FileVersion | undefined) => FileChange[]

/** Content that a write relies on was pruned or voided before the write could name it. Nothing was changed. */
export class StaleContentError extends ConflictError {
  override name = 'StaleContentError'
}

interface MergerParts {
  log: Pick<Follower, 'placement'>
  catalog: Pick<Catalog, 'current' | 'currentUses' | 'fileCount'>
}

/** The segments that the same entry stores, and where content lies among them. */
interface Arrivals {
  segments: readonly SegmentId[]
  resolve(content: Content): Content
}

/** Runs plans against the catalog, and gathers what they change into one entry. */
export class Merger {
  readonly files: FileChange[] = []
  readonly #parts: MergerParts
  readonly #resolve: Arrivals['resolve']
  readonly #arriving: ReadonlySet<SegmentId>
  readonly #touched = new Set<string>()
  readonly #referred = new Set<SegmentId>()
  readonly #endedUses = new Map<SegmentId, number>()
  #fileCount: number

  constructor(parts: MergerParts, { segments, resolve }: Arrivals) {
    this.#parts = parts
    this.#resolve = resolve
    this.#arriving = new Set(segments)
    this.#fileCount = parts.catalog.fileCount
  }

  /** `later`: it concerns a path that an earlier plan changes, and must see that change first. */
  take(plan: Plan): 'changed' | 'unchanged' | 'later' {
    const { catalog } = this.#parts
    let depends = false
    let changes: FileChange[]
    try {
      changes = plan((path) => {
        depends ||= this.#touched.has(path)
        return catalog.current(path)
      })
    } catch (error) {
      if (depends) return 'later'
      throw error
    }
    if (depends || changes.some(({ path }) => this.#touched.has(path))) return 'later'
    const checked = [...new Map(changes.map((change) => [change.path, this.#check(change)])).values()]
    const before = checked.map(({ path }) => catalog.current(path))
    const growth = checked.filter(({ file }) => file).length - before.filter(Boolean).length
    if (growth > 0 && this.#fileCount + growth > maxVaultFiles) {
      throw new InvalidError(`a vault holds at most ${maxVaultFiles.toLocaleString('en')} files`)
    }
    this.#fileCount += growth
    for (const change of checked) {
      this.files.push(change)
      this.#touched.add(change.path)
      for (const segment of segmentsOf(change.file?.content ?? [])) this.#referred.add(segment)
    }
    for (const segment of before.flatMap((version) => segmentsOf(version?.file.content ?? []))) {
      this.#endedUses.set(segment, (this.#endedUses.get(segment) ?? 0) + 1)
    }
    return checked.length > 0 ? 'changed' : 'unchanged'
  }

  #check(change: FileChange): FileChange {
    const { path, file } = validate(fileChangeSchema, change, `the change to ${JSON.stringify(change.path)}`)
    if (!file) return { path }
    if (sizeOf(file.content) > maxFileBytes) throw new InvalidError(`a file has at most ${formatSize(maxFileBytes)}`)
    const content = this.#resolve(file.content)
    for (const segment of segmentsOf(content)) {
      if (this.#arriving.has(segment) || this.#referred.has(segment) || this.#isPlaced(segment)) continue
      throw new StaleContentError(`data for ${JSON.stringify(path)} was freed before the write ended. Store it again.`)
    }
    return { path, file: { ...file, content } }
  }

  readonly #placed = new Set<SegmentId>()

  #isPlaced(segment: SegmentId): boolean {
    if (!this.#placed.has(segment) && this.#parts.log.placement(segment)) this.#placed.add(segment)
    return this.#placed.has(segment)
  }

  actions(): Action[] {
    const retired = [...this.#endedUses]
      .filter(([segment, ended]) => !this.#referred.has(segment) && this.#parts.catalog.currentUses(segment) <= ended)
      .map(([segment]) => segment)
      .filter((segment) => this.#isPlaced(segment))
    const actions = [
      { type: 'refer', segments: [...this.#referred] },
      { type: 'retire', segments: retired },
    ] satisfies Action[]
    return actions.filter(({ segments }) => segments.length > 0)
  }
}
