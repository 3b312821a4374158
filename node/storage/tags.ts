import { concat } from 'uint8arrays/concat'
import { publicTagBytes, spanCount, type TaggedPiece, tagKeyId } from '../../crypto/audit/public-formats.ts'
import type { SpanReader } from '../../crypto/audit/public-proof.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { DamagedError, InvalidError, NotFoundError, present } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import { type Asked, type ReplyOf, type RequestOf, type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { Budget } from '../../platform/turns.ts'
import { openTicket, publicMethods } from '../../protocol/audit/public-protocol.ts'
import type { PieceStore } from './piece-store.ts'
import { hasStanding, type Views } from './views.ts'

type Piece = { vault: VaultId; segment: SegmentId; point: number }

/** A piece that a proof ran into, and that cannot be proved. */
class Unprovable extends Error {
  readonly segment: SegmentId

  constructor(segment: SegmentId) {
    super(segment)
    this.segment = segment
  }
}

/** The tags of this peer's pieces in vaults with public audits, and the proofs from them. */
export class Tags {
  readonly #database: Database
  readonly #pieces: PieceStore
  readonly #views: Views
  readonly #place: PeerSurroundings
  /** Anyone with a ticket can ask for a proof, and each takes about a second. */
  readonly #proving = new Budget(1)

  constructor(database: Database, pieces: PieceStore, views: Views, place: PeerSurroundings) {
    this.#database = database
    this.#pieces = pieces
    this.#views = views
    this.#place = place
  }

  routes(): Route[] {
    return [
      route(publicMethods.keepTags, async (request, asked) => ({ kept: await this.#keep(request, asked) })),
      route(publicMethods.prove, async (request, { caller, signal }) => {
        await this.#views.admit(request, caller, openTicket(request.ticket, this.#place.clock.now()))
        return this.#proving.run(1, () => this.#prove(request), signal)
      }),
    ]
  }

  has(piece: Piece, key: Uint8Array): boolean {
    return this.#tagsOf(piece, key) !== undefined && this.#publicKey(key) !== undefined
  }

  #publicKey(id: Uint8Array): Uint8Array | undefined {
    const key = this.#database.get<{ key: Uint8Array }>('SELECT key FROM tag_keys WHERE id = ?', id)?.key
    return key && equalBytes(tagKeyId(key), id) ? key : undefined
  }

  #tagsOf({ vault, segment, point }: Piece, key: Uint8Array): Uint8Array | undefined {
    const sql = 'SELECT tags FROM tags WHERE vault = ? AND segment = ? AND point = ? AND key = ?'
    const row = this.#database.get<{ tags: Uint8Array }>(sql, vault, segment, point, key)
    try {
      return row && decrypt(this.#place.diskKey, 'tags at rest', row.tags)
    } catch (error) {
      if (error instanceof DamagedError) return undefined
      throw error
    }
  }

  async #keep(request: RequestOf<typeof publicMethods.keepTags>, { caller }: Asked): Promise<boolean> {
    const { vault, segment, point, key, publicKey, tags } = request
    const logged = () => this.#views.ledger.placement(vault, segment)
    // A writer tags its own upload, and must not be able to spoil the tags of what is logged.
    const mayTag = () => hasStanding(caller, 'owner', logged() ? 'auditor' : 'writer')
    const state = await this.#views.admit(request, caller, (view) => mayTag()(view) && view.head.seq >= request.seq)
    const held = this.#pieces.find(vault, segment, point)
    if (!held) throw new NotFoundError('it does not have the piece')
    const fits = tags.length === spanCount(shapeOf(held.segment)) * publicTagBytes
    if (!state.settings.publicAudit || !fits || (publicKey && !equalBytes(tagKeyId(publicKey), key)))
      throw new InvalidError('the tags do not fit the piece')
    if (!publicKey && !this.#publicKey(key)) return false

    const database = this.#database
    const inUse = logged()?.holders.find((holder) => holder.point === point)?.tagKey ?? key
    const encrypted = encrypt(this.#place.diskKey, 'tags at rest', tags, this.#place.random)
    database.transaction(() => {
      const sql = 'DELETE FROM tags WHERE vault = ? AND segment = ? AND point = ? AND key != ?'
      database.run(sql, vault, segment, point, inUse)
      database.run('INSERT OR REPLACE INTO tags VALUES (?, ?, ?, ?, ?)', vault, segment, point, key, encrypted)
      if (!publicKey) return
      database.run('DELETE FROM tag_keys WHERE id NOT IN (SELECT key FROM tags)')
      database.run('INSERT OR REPLACE INTO tag_keys VALUES (?, ?)', key, publicKey)
    })
    return true
  }

  async #prove(request: RequestOf<typeof publicMethods.prove>): Promise<ReplyOf<typeof publicMethods.prove>> {
    const { vault, key, seed, withKey } = request
    const publicKey = this.#publicKey(key)
    const pieces: TaggedPiece[] = []
    const lacking: SegmentId[] = []
    for (const { segment, point } of request.pieces) {
      const held = this.#pieces.find(vault, segment, point)
      if (!publicKey || !held || held.damaged || !this.#tagsOf({ vault, segment, point }, key)) lacking.push(segment)
      else pieces.push({ vault, segment, point, shape: shapeOf(held.segment) })
    }
    if (!publicKey || lacking.length > 0) return { lacking }
    const { prove, TagKey } = await import('../../crypto/audit/public-proof.ts')
    try {
      const proof = await prove(
        await TagKey.from(publicKey),
        { seed, pieces },
        this.#spanReader(key),
        this.#place.random,
      )
      this.#place.journal.count('public_proofs_total')
      return { proof, publicKey: withKey ? publicKey : undefined, lacking }
    } catch (error) {
      if (error instanceof Unprovable) return { lacking: [error.segment] }
      throw error
    }
  }

  #spanReader(key: Uint8Array): SpanReader {
    return async (piece, { index, firstStripe, stripes }) => {
      const { vault, segment, point } = piece
      await using file = await this.#pieces.open(vault, segment, point).catch((error: unknown) => {
        throw error instanceof NotFoundError ? new Unprovable(segment) : error
      })
      const blocks = await file.blocks(firstStripe, stripes)
      const tags = this.#tagsOf(piece, key)
      if (blocks.includes(undefined)) this.#pieces.markDamaged(vault, segment, point, true)
      if (blocks.includes(undefined) || !tags) throw new Unprovable(segment)
      const tag = tags.subarray(index * publicTagBytes, (index + 1) * publicTagBytes)
      return { bytes: concat(blocks.map((block) => present(block))), tag }
    }
  }
}
