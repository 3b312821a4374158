import { ConflictError, InvalidError, NotFoundError, present } from '../../crypto/errors.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import type { Session } from '../device/session.ts'
import { type Catalog, type FileVersion, withFile } from '../parts/catalog/catalog.ts'
import type { StoredFile } from '../parts/catalog/changes.ts'
import { type Content, joinContent, segmentsOf, sliceContent } from '../parts/content.ts'
import { checkPath } from '../parts/paths.ts'
import type { Rights } from '../parts/rights.ts'
import type { Source } from '../parts/segments/packer.ts'
import { Batcher, type BatcherParts, maxBatchedBytes } from './batcher.ts'
import { type Attributes, type FileInfo, fileOf, infoOf } from './file-info.ts'
import { type Plan, StaleContentError } from './merger.ts'
import type { Replica } from './replica.ts'

export interface Conditions {
  /** Write only if this is the path's current version. 0 stands for a path that holds nothing. */
  ifVersion?: number | undefined
  /** Sees what the path holds at the very moment of the write, and throws to refuse it. It may run several times. */
  check?: ((current: FileInfo | undefined) => void) | undefined
}

export interface TransferOptions {
  signal?: AbortSignal | undefined
  /** Called with the number of bytes each time that some have been handled. */
  onProgress?: ((bytes: number) => void) | undefined
}

export interface PutOptions extends Conditions, TransferOptions {
  /** A function is called once the data has been read, so it can return checksums. */
  attributes?: Attributes | (() => Attributes) | undefined
}

/** Replaces `remove` bytes at `at` with `insert`. Without `at`, it adds to the end. */
export interface Edit {
  at?: number | undefined
  remove?: number | undefined
  insert?: Source | undefined
}

const quoted = (path: string) => JSON.stringify(path)
const nothing = new Uint8Array(0)

export function meet(path: string, current: FileVersion | undefined, { ifVersion, check }: Conditions): void {
  if (ifVersion !== undefined && ifVersion !== (current?.version ?? 0)) {
    const found = current ? `is at version ${current.version}` : 'does not exist'
    throw new ConflictError(
      `${quoted(path)} ${found}, and the write was meant for version ${ifVersion}. Nothing was changed.`,
    )
  }
  check?.(current && infoOf(current))
}

/** The file that takes a path's place, if the write's conditions hold. */
function replacement(
  path: string,
  content: Content,
  current: FileVersion | undefined,
  options: PutOptions,
): StoredFile {
  meet(path, current, options)
  const { attributes = {} } = options
  return fileOf(content, typeof attributes === 'function' ? attributes() : attributes)
}

/** The whole of a small source, or a stream of all of a large one. */
async function peek(source: Source): Promise<Uint8Array | AsyncIterable<Uint8Array>> {
  const whole = typeof source === 'string' ? Buffer.from(source) : source
  if (whole instanceof Uint8Array) return whole
  const rest = (async function* () {
    yield* whole
  })()
  const start: Uint8Array[] = []
  for (let bytes = 0; bytes <= maxBatchedBytes; ) {
    const { value, done } = await rest.next()
    if (done) return Buffer.concat(start)
    if (!(value instanceof Uint8Array)) throw new InvalidError('the data must come as Uint8Array chunks')
    // A source may fill the same buffer again.
    start.push(Uint8Array.from(value))
    bytes += value.length
  }
  return (async function* () {
    try {
      yield* start.splice(0)
      yield* rest
    } finally {
      await rest.return(undefined)
    }
  })()
}

export interface WriteParts extends BatcherParts {
  session: Pick<Session, 'clock' | 'device'>
  log: Pick<Follower, 'placement'>
  catalog: Pick<Catalog, 'current' | 'version' | 'profile'>
  rights: Pick<Rights, 'require'>
  replica: Pick<Replica, 'sync' | 'fork'>
}

/** The changes to single paths. Each is one step of the vault's history, and is durable when it returns. */
export class Writes {
  readonly #parts: WriteParts
  readonly #batcher: Batcher

  constructor(parts: WriteParts) {
    this.#parts = parts
    this.#batcher = new Batcher(parts)
  }

  /** Refuses early what the log would refuse late. The ledger may be behind, so a refusal is checked against the log. */
  async #precheck(check: () => void): Promise<void> {
    const checkAll = () => {
      this.#parts.rights.require('write', 'owner', 'writer')
      check()
    }
    if (this.#parts.replica.fork || !this.#parts.catalog.profile.name) await this.#parts.replica.sync()
    try {
      checkAll()
    } catch {
      await this.#parts.replica.sync()
      checkAll()
    }
  }

  async #store(source: Source, { signal, onProgress }: TransferOptions, plan: (content: Content) => Plan) {
    const data = await peek(source)
    signal?.throwIfAborted()
    const once = async () => {
      if (data instanceof Uint8Array && data.length <= maxBatchedBytes) {
        const version = await this.#batcher.write(data, plan)
        onProgress?.(data.length)
        return version
      }
      using upload = this.#parts.startUpload(signal)
      const content = await upload.add(data, onProgress)
      await upload.finish()
      return await this.#parts.committer.commit(upload.shipment, plan(content), signal)
    }
    return once().catch((error: unknown) => {
      if (error instanceof StaleContentError && data instanceof Uint8Array) return once()
      throw error
    })
  }

  /** Runs a plan that makes one new version of `path`, and describes that version. */
  async #version(
    path: string,
    source: Source,
    options: TransferOptions,
    make: (content: Content, current: FileVersion | undefined) => StoredFile,
  ) {
    let file: StoredFile | undefined
    const version = present(
      await this.#store(source, options, (content) => (current) => {
        file = make(content, current(path))
        return [{ path, file }]
      }),
    )
    // With a `keep` of 0, a later write and a prune may have taken the version from the catalog already.
    const { clock, device } = this.#parts.session
    const gone = {
      path,
      version,
      storedMs: clock.now(),
      endedMs: clock.now(),
      author: device.user,
      file: present(file),
    }
    return infoOf(withFile(this.#parts.catalog.version(path, version)) ?? gone)
  }

  async put(path: string, source: Source, options: PutOptions = {}): Promise<FileInfo> {
    checkPath(path)
    await this.#precheck(() => meet(path, this.#parts.catalog.current(path), options))
    return this.#version(path, source, options, (content, current) => replacement(path, content, current, options))
  }

  link(path: string, content: Content, options: PutOptions = {}): Promise<FileInfo> {
    return this.#version(checkPath(path), nothing, options, (_, current) =>
      replacement(path, content, current, options),
    )
  }

  async edit(path: string, { at, remove = 0, insert = nothing }: Edit, options: Conditions & TransferOptions = {}) {
    for (const amount of [at ?? 0, remove]) {
      if (!Number.isSafeInteger(amount) || amount < 0) throw new InvalidError(`${amount} is not a number of bytes`)
    }
    const target = (current: FileVersion | undefined): FileVersion => {
      meet(path, current, options)
      if (!current) throw new NotFoundError(`there is no file ${quoted(path)} in the vault`)
      if (current.file.kind !== 'file') throw new InvalidError(`${quoted(path)} is a ${current.file.kind}, not a file`)
      if ((at ?? current.size) + remove > current.size) {
        throw new InvalidError(`the edit reaches past the end of ${quoted(path)}, which has ${current.size} bytes`)
      }
      return current
    }
    await this.#precheck(() => target(this.#parts.catalog.current(checkPath(path))))
    return this.#version(path, insert, options, (inserted, current) => {
      const { file, size } = target(current)
      const start = at ?? size
      const content = joinContent([
        sliceContent(file.content, 0, start),
        inserted,
        sliceContent(file.content, start + remove),
      ])
      // The time, and metadata such as checksums, described the old bytes.
      return { kind: 'file', content, executable: file.executable }
    })
  }

  delete(path: string, conditions: Conditions = {}): Promise<number | undefined> {
    checkPath(path)
    return this.#batcher.write(nothing, () => (current) => {
      meet(path, current(path), conditions)
      return current(path) ? [{ path }] : []
    })
  }

  async stage(source: Source, { signal, onProgress }: TransferOptions = {}): Promise<Content> {
    await this.#precheck(() => {})
    using upload = this.#parts.startUpload(signal)
    const content = await upload.add(source, onProgress)
    await upload.finish()
    await upload.shipment.logPending()
    return upload.shipment.resolve(content)
  }

  async renew(content: Content): Promise<void> {
    const { log, committer } = this.#parts
    await committer.writeEntry(undefined, undefined, () => {
      const segments = segmentsOf(content).filter((id) => log.placement(id))
      return segments.length > 0
        ? { actions: [{ type: 'renew', segments, leaseMs: committer.leaseMs }], changes: {} }
        : undefined
    })
  }
}
