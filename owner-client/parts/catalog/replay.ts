import * as z from 'zod'
import { messageOf, present } from '../../../crypto/errors.ts'
import {
  type PeerId,
  peerIdSchema,
  segmentIdSchema,
  type UserId,
  userIdSchema,
  type VaultId,
} from '../../../crypto/ids.ts'
import { bytesUpTo, count, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import type { Database } from '../../../platform/database.ts'
import { rowSum } from '../../../platform/row-sum.ts'
import { maxEntryBytes, maxFileBytes, maxSegmentBytes } from '../../../protocol/limits.ts'
import type { Entry } from '../../../protocol/log/entry.ts'
import type { Outcome } from '../../../protocol/log/rules.ts'
import { keepMsAt, latestEpochNumber } from '../../../protocol/log/state.ts'
import { type Content, sizeOf } from '../content.ts'
import { rescueAdvice } from '../rescue-advice.ts'
import { Catalog } from './catalog.ts'
import { type Changes, type ChunkList, chunkHashBytes, openChanges } from './changes.ts'
import { applyRelocations } from './relocations.ts'

/** An entry's encrypted part, with what its public part said. It waits in the index until its key is at hand. */
const unreadSchema = z.object({
  seq: count,
  epoch: count,
  timeMs: count,
  keepMs: count,
  author: userIdSchema,
  device: peerIdSchema.optional(),
  byOwner: z.boolean(),
  referred: z.array(segmentIdSchema),
  stored: z.array(segmentIdSchema),
  secret: bytesUpTo(maxEntryBytes),
})
type Unread = z.infer<typeof unreadSchema>

/** The first entry has no encrypted part. A row in its place says that a rescue, or rot, has outdated the catalog. */
export const outdatedMarkSeq = 0

function keepUnread(database: Database, vault: VaultId, seq: number, entry: Uint8Array): void {
  database.run('INSERT OR REPLACE INTO unread VALUES (?, ?, ?, ?)', vault, seq, entry, rowSum(vault, seq, entry))
}

export const markOutdated = (database: Database, vault: VaultId) =>
  keepUnread(database, vault, outdatedMarkSeq, Uint8Array.of(0))

export const isOutdated = ({ database, vault }: Catalog): boolean =>
  database.get('SELECT 1 FROM unread WHERE vault = ? AND seq = ?', vault, outdatedMarkSeq) !== undefined

/** Notes what an entry means for the catalog, inside the transaction that appends it to the ledger. */
export function noteEntry(database: Database, { body, state, standing, user, changed }: Outcome, entry: Entry): void {
  const catalog = new Catalog(database, state.id)
  // An entry that still waits may move these chunks. Then `replay` forgets what is left of them.
  if (!database.get('SELECT 1 FROM unread WHERE vault = ?', state.id))
    for (const segment of changed.values()) if (segment.status === 'gone') catalog.forgetChunksIn(segment.id)
  if (state.removal?.purged) catalog.clear()
  if (body.actions.some(({ type }) => type === 'rescue')) markOutdated(database, state.id)
  if (!entry.secret || !user) return
  const { seq, timeMs, actions } = body
  const unread: Unread = {
    seq,
    epoch: latestEpochNumber(state),
    timeMs,
    keepMs: keepMsAt(state, timeMs),
    author: user,
    device: body.author,
    byOwner: standing === 'owner',
    referred: actions.flatMap((action) => (action.type === 'refer' ? action.segments : [])),
    stored: actions.flatMap((action) =>
      action.type === 'store' ? action.stored.map(({ segment }) => segment.id) : [],
    ),
    secret: entry.secret,
  }
  keepUnread(database, state.id, seq, encodeRecord(unread))
}

export interface Replay {
  catalog: Catalog
  /** Undefined for an epoch whose writer made its capsule so that it never opens. */
  keyOf(epoch: number): Promise<Uint8Array | undefined>
  isUndone(seq: number, user: UserId, device: PeerId | undefined): boolean
  /** Empties the catalog, and makes every entry wait again. */
  startOver(): Promise<void>
  warn(message: string): void
}

/** Applies the waiting entries to the catalog, in order. Every member skips the same malformed ones. */
export async function replay({ catalog, keyOf, isUndone, startOver, warn }: Replay): Promise<void> {
  const { database, vault } = catalog
  const next = () =>
    database.get<{ seq: number; entry: Uint8Array; sum: number }>(
      'SELECT * FROM unread WHERE vault = ? ORDER BY seq LIMIT 1',
      vault,
    )
  const finish = (unread: Unread, changes: Changes) =>
    database.transaction(() => {
      // Another process on this home folder may have been quicker, or have started over.
      if (next()?.seq !== unread.seq) return
      database.run('DELETE FROM unread WHERE vault = ? AND seq = ?', vault, unread.seq)
      if (!isUndone(unread.seq, unread.author, unread.device)) apply(catalog, unread, changes)
    })
  for (let hasPruned = false; ; ) {
    const row = next()
    if (!row) return hasPruned ? catalog.forgetReleasedChunks() : undefined
    if (row.sum !== rowSum(vault, row.seq, row.entry)) markOutdated(database, vault)
    if (isOutdated(catalog)) {
      await startOver()
      continue
    }
    const unread = decodeRecord(unreadSchema, row.entry, 'an entry in the index')
    if (isUndone(unread.seq, unread.author, unread.device)) {
      finish(unread, {})
      continue
    }
    const key = await keyOf(unread.epoch)
    let changes: Changes = {}
    try {
      changes = openChanges(present(key, "its epoch's key"), unread.secret)
    } catch (error) {
      // Even one that claims a newer format: that would show in the public part, or any writer could stop every member.
      const reason = key ? messageOf(error) : 'its epoch never opens'
      const advice = key && unread.byOwner ? `\n${rescueAdvice(vault)}` : ''
      warn(`entry ${unread.seq} by ${unread.author} is unreadable, and is skipped: ${reason}${advice}`)
    }
    finish(unread, changes)
    hasPruned ||= unread.byOwner && Boolean(changes.expire || changes.relocations)
  }
}

function apply(catalog: Catalog, unread: Unread, changes: Changes): void {
  const { seq, timeMs, author } = unread
  // Only what the public part names is safe from release, so nothing else may enter the catalog.
  const referred = new Set(unread.referred)
  const isSound = (content: Content) =>
    content.every(({ segment }) => referred.has(segment)) && sizeOf(content) <= maxFileBytes

  for (const list of changes.chunks ?? []) if (unread.stored.includes(list.segment)) addChunks(catalog, list, unread)
  for (const { path, file } of changes.files ?? []) {
    if (!file || isSound(file.content)) catalog.supersede({ path, version: seq, storedMs: timeMs, author, file })
  }
  if (!unread.byOwner) return
  if (changes.profile) catalog.updateProfile(changes.profile)
  if (changes.expire) catalog.forgetEndedBy(timeMs - unread.keepMs)
  applyRelocations(
    catalog,
    (changes.relocations ?? []).filter(({ ranges }) => isSound(ranges.map(({ to }) => to))),
    timeMs,
  )
}

function addChunks(catalog: Catalog, { segment, lengths, hashes }: ChunkList, { author }: Unread): void {
  if (hashes.length !== lengths.length * chunkHashBytes) return
  // Past the safe integers SQLite would refuse the offsets, and the entry could never be applied.
  if (lengths.reduce((sum, length) => sum + length, 0) > maxSegmentBytes) return
  let offset = 0
  for (const [i, length] of lengths.entries()) {
    catalog.addChunk({
      segment,
      offset,
      length,
      hash: hashes.subarray(i * chunkHashBytes, (i + 1) * chunkHashBytes),
      author,
    })
    offset += length
  }
}
