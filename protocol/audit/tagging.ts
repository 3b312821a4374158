import { concat } from 'uint8arrays/concat'
import { spanAt, spanCount, tagKeyId } from '../../crypto/audit/public-formats.ts'
import type { Tagger } from '../../crypto/audit/public-proof.ts'
import { present, UnavailableError } from '../../crypto/errors.ts'
import { deriveKey } from '../../crypto/hash.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { shapeOf } from '../../crypto/segment.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import { sleep } from '../../platform/clock.ts'
import type { Database } from '../../platform/database.ts'
import { SummedTable } from '../../platform/summed-table.ts'
import type { Holder, Segment, Tagged } from '../log/entry.ts'
import { addressOf } from '../log/protocol.ts'
import type { VaultState } from '../log/state.ts'
import { blocksAt } from '../pieces/coding.ts'
import type { Window } from '../pieces/windows.ts'
import { type Failure, gather } from '../quorum.ts'
import { publicMethods } from './public-protocol.ts'

const taggers = new WeakMap<SigningKey, Promise<Tagger>>()

/** Each device and auditor tags under a key of its own, so that no secret has to be shared. */
async function taggerOf(identity: SigningKey, database: Database) {
  const { Tagger } = await import('../../crypto/audit/public-proof.ts')
  if (!taggers.has(identity)) taggers.set(identity, Tagger.from(deriveKey(identity.exportSeed(), 'tag key')))
  const tagger = await present(taggers.get(identity))
  // The public key takes thousands of multiplications.
  const table = new SummedTable<{ only: number; key: Uint8Array }>(database, 'tag_key', ['only', 'key'])
  const kept = table.where('only = 1')[0]?.key
  const publicKey = kept ?? tagger.publicKey()
  if (!kept) table.put({ only: 1, key: publicKey })
  return { tagger, publicKey }
}

export interface TagOrder {
  state: VaultState
  segment: Segment
  holders: readonly Holder[]
  /** The segment's verified ciphertext, in order. */
  windows: Iterable<Window> | AsyncIterable<Window>
  signal: AbortSignal
}

/** Computes the holders' pieces from the ciphertext, tags them and hands each holder its tags. */
export async function tagPieces(
  place: Surroundings,
  database: Database,
  { state, segment, holders, windows, signal }: TagOrder,
): Promise<{ tagged: Tagged; failures: Failure[] }> {
  const { tagger, publicKey } = await taggerOf(place.identity, database)
  const shape = shapeOf(segment)
  const points = holders.map(({ point }) => point)
  const tags = points.map((): Uint8Array[] => [])
  const waiting: Uint8Array[][] = []
  let index = 0
  for await (const { stripes } of windows) {
    waiting.push(...stripes)
    for (; index < spanCount(shape) && waiting.length >= spanAt(shape, index).stripes; index++) {
      const pieces = blocksAt(points, waiting.splice(0, spanAt(shape, index).stripes))
      for (const [i, point] of points.entries()) {
        const piece = { vault: state.id, segment: segment.id, point, shape }
        tags[i]?.push(tagger.tag(piece, index, concat(present(pieces[i]))))
      }
      // Tagging is slow, and connections must be served meanwhile.
      await sleep(place.clock, 0, signal)
    }
  }
  const key = tagKeyId(publicKey)
  const send = async (peer: PeerId, i: number) => {
    const piece = { segment: segment.id, point: present(points[i]) }
    const request = { ...addressOf(state), ...piece, key, tags: concat(present(tags[i])) }
    for (const sent of [request, { ...request, publicKey }])
      if ((await call(place, peer, publicMethods.keepTags, sent, { signal })).kept) return
    throw new UnavailableError('it did not keep the tags')
  }
  const peers = holders.map(({ peer }) => peer)
  const { replies, failures } = await gather(peers, send)
  return { tagged: { key, peers: replies.map(({ peer }) => peer) }, failures }
}
