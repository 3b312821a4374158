import { deflateRawSync } from 'node:zlib'
import * as z from 'zod'
import { asBuffer } from '../../../crypto/bytes.ts'
import { DamagedError, messageOf, present, StrewError } from '../../../crypto/errors.ts'
import { hash } from '../../../crypto/hash.ts'
import { segmentIdSchema, userIdSchema } from '../../../crypto/ids.ts'
import { bytesOf, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { isDatabaseDamage } from '../../../platform/database.ts'
import { decidedSchema } from '../../../protocol/log/ballots.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { placementSchema, vaultStateSchema } from '../../../protocol/log/state.ts'
import { type Catalog, type Chunk, type VersionRow, versionOf } from './catalog.ts'
import { chunkHashBytes, fileSchema, inflated, pathSchema, profileSchema } from './changes.ts'

const pageItems = 2000
const pageBytes = 2 * 2 ** 20

const headSchema = z.object({ state: vaultStateSchema, last: decidedSchema, profile: profileSchema })
const versionSchema = z.object({
  path: pathSchema,
  version: count,
  storedMs: count,
  endedMs: count.optional(),
  author: userIdSchema,
  file: fileSchema.optional(),
})
/** Offset, length and hash. */
const chunksSchema = z.object({
  segment: segmentIdSchema,
  author: userIdSchema,
  list: z.array(z.tuple([count, count, bytesOf(chunkHashBytes)])),
})
const pageSchema = z.strictObject({
  placements: z.array(placementSchema).optional(),
  versions: z.array(versionSchema).optional(),
  chunks: z.array(chunksSchema).optional(),
})

function framed(value: unknown): Uint8Array[] {
  const page = deflateRawSync(encodeRecord(value), { level: 3 })
  const length = Buffer.alloc(4)
  length.writeUInt32BE(page.length)
  return [length, page]
}

function* unframed(snapshot: Uint8Array): Generator<Uint8Array> {
  const bytes = asBuffer(snapshot)
  for (let at = 0; at < bytes.length; at += 4 + bytes.readUInt32BE(at)) {
    if (at + 4 > bytes.length) throw new DamagedError('the snapshot is cut short')
    yield inflated(bytes.subarray(at + 4, at + 4 + bytes.readUInt32BE(at)), 'the snapshot')
  }
}

function* paged<T>(items: Iterable<T>, bytesOfItem: (item: T) => number): Generator<T[]> {
  let page: T[] = []
  let bytes = 0
  for (const item of items) {
    page.push(item)
    bytes += bytesOfItem(item)
    if (page.length < pageItems && bytes < pageBytes) continue
    yield page
    page = []
    bytes = 0
  }
  if (page.length > 0) yield page
}

function* versionRows(catalog: Catalog): Generator<VersionRow> {
  const sql = 'SELECT * FROM versions WHERE catalog = ? AND (path, version) > (?, ?) ORDER BY path, version LIMIT ?'
  for (let last: VersionRow | undefined; ; ) {
    const rows = catalog.versionRows(
      sql,
      catalog.number,
      last?.path ?? new Uint8Array(0),
      last?.version ?? 0,
      pageItems,
    )
    yield* rows
    last = rows.at(-1)
    if (rows.length < pageItems) return
  }
}

/** The ledger and the catalog at one entry, as compressed pages. Undefined while an entry waits to be read. */
export function takeSnapshot(ledger: Ledger, catalog: Catalog): Uint8Array | undefined {
  const { database, vault } = catalog
  return database.transaction(() => {
    if (database.get('SELECT 1 FROM unread WHERE vault = ?', vault)) return undefined
    const state = present(ledger.state(vault))
    const parts = framed({ state, last: present(ledger.entryAt(vault, state.head.seq)), profile: catalog.profile })
    for (const placements of paged(ledger.placements(vault), ({ holders }) => 100 * holders.length))
      parts.push(...framed({ placements }))
    for (const rows of paged(versionRows(catalog), ({ file }) => file?.length ?? 0))
      parts.push(...framed({ versions: rows.map(versionOf) }))
    const lists = ledger.placements(vault).flatMap(({ id }) =>
      [...Map.groupBy(catalog.chunksIn(id), ({ author }) => author)].map(([author, chunks]) => ({
        segment: id,
        author,
        list: chunks.map(({ offset, length, hash }: Chunk) => [offset, length, hash]),
      })),
    )
    for (const chunks of paged(lists, ({ list }) => 32 * list.length)) parts.push(...framed({ chunks }))
    return Buffer.concat(parts)
  })
}

/** Starts an empty ledger and catalog from a snapshot that has been verified. Returns whether they were empty. */
export function loadSnapshot(ledger: Ledger, catalog: Catalog, snapshot: Uint8Array): boolean {
  try {
    return adoptPages(ledger, catalog, snapshot)
  } catch (error) {
    // The owner's signature does not make it well-formed: it may be a thief's.
    if (error instanceof StrewError || isDatabaseDamage(error)) throw error
    throw new DamagedError(`the snapshot does not load: ${messageOf(error)}`)
  }
}

function adoptPages(ledger: Ledger, catalog: Catalog, snapshot: Uint8Array): boolean {
  const pages = unframed(snapshot)
  const { state, last, profile } = decodeRecord(headSchema, pages.next().value ?? snapshot, 'the snapshot')
  if (state.id !== catalog.vault) throw new DamagedError('the snapshot is of another vault')
  // A ledger that lacks entry 1 is known by that to rest on a snapshot.
  if (state.head.seq < 2) throw new DamagedError('the snapshot is of an empty vault')
  function* placements() {
    for (const bytes of pages) {
      const page = decodeRecord(pageSchema, bytes, 'the snapshot')
      yield* page.placements ?? []
      for (const { endedMs, file, ...version } of page.versions ?? []) catalog.insert({ ...version, endedMs, file })
      for (const { segment, author, list } of page.chunks ?? []) {
        for (const [offset, length, hash] of list) catalog.addChunk({ segment, author, offset, length, hash })
      }
    }
    catalog.updateProfile(profile)
  }
  return ledger.adopt(state, placements(), last)
}

export const snapshotHash = (snapshot: Uint8Array) => hash('snapshot', snapshot)
