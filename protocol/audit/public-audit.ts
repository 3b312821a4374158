import { maxPiecesPerChallenge, tagKeyId } from '../../crypto/audit/public-formats.ts'
import { type Claim, failedProofs, TagKey } from '../../crypto/audit/public-proof.ts'
import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { ConflictError, InvalidError, present } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import type { PeerId, SegmentId, VaultId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { shapeOf } from '../../crypto/segment.ts'
import type { Signed } from '../../crypto/signature.ts'
import { call, type Line } from '../../network/rpc.ts'
import { sleep } from '../../platform/clock.ts'
import { forEach } from '../../platform/turns.ts'
import { majorityOf } from '../log/state.ts'
import { gather, shortfall } from '../quorum.ts'
import { type PublicPlacement, placementsPerPage, publicMethods, ticketRecord } from './public-protocol.ts'

const maxTriesPerPage = 8
const retryMs = 250
const maxPlacements = 2_000_000
const proofsAtOnce = 8
const proofTimeoutMs = 120_000
/** Each time that a holder names pieces which it cannot prove, it is asked again for the rest. */
const maxTriesPerProof = 4

export interface Bearer extends Line {
  random: Random
  ticket: Signed
  signal?: AbortSignal | undefined
}

export interface PublicAuditReport {
  vault: VaultId
  /** Pieces that a proof covered, or whose holder could give none. */
  checked: number
  /** `segment` is null for a false proof over several pieces. */
  failed: { peer: PeerId; segment: SegmentId | null; reason: string }[]
  unreachable: PeerId[]
  /** Pieces that nobody has tagged yet, so that no proof can be asked for them. */
  untagged: number
}

/** A bearer sees no entries, so a page counts when a majority of the key servers gives the same one. */
async function agreedPage(bearer: Bearer, first: readonly PeerId[], after: SegmentId | undefined) {
  const { ticket, signal } = bearer
  let servers = first
  for (let tries = 0; tries < maxTriesPerPage; tries++) {
    const ask = async (server: PeerId) => {
      const { servers, placements } = await call(
        bearer,
        server,
        publicMethods.placements,
        { ticket, after },
        { signal },
      )
      return { servers, placements, digest: toHex(hash('placements page', encodeRecord({ servers, placements }))) }
    }
    const needed = majorityOf(servers)
    const agreed = <Reply extends { value: { digest: string } }>(replies: readonly Reply[]) =>
      [...Map.groupBy(replies, ({ value }) => value.digest).values()].find(({ length }) => length >= needed)?.[0]
    const { replies, failures } = await gather(servers, ask, (some) => agreed(some) !== undefined)
    signal?.throwIfAborted()
    const page = agreed(replies)?.value
    if (page?.servers.join() === servers.join()) return page
    if (replies.length < needed) {
      const wanted = 'key servers needed gave the placements'
      throw shortfall(bearer.directory, { wanted, needed, reached: replies.length, failures })
    }
    if (page) servers = page.servers
    else await sleep(bearer.clock, retryMs, signal)
  }
  throw new ConflictError('the key servers did not agree on the placements, which may be changing. Try again.')
}

async function allPlacements(bearer: Bearer, first: readonly PeerId[]) {
  const placements: PublicPlacement[] = []
  for (let servers = first; placements.length < maxPlacements; ) {
    const page = await agreedPage(bearer, servers, placements.at(-1)?.id)
    servers = page.servers
    placements.push(...page.placements)
    if (page.placements.length < placementsPerPage) return { servers, placements }
  }
  throw new InvalidError(`a public audit covers at most ${maxPlacements} segments`)
}

/** Pieces that one peer holds and one key tagged. */
interface Lot {
  peer: PeerId
  key: Uint8Array
  pieces: Claim['challenge']['pieces']
}

function lotsOf(vault: VaultId, placements: readonly PublicPlacement[]): Lot[] {
  const tagged = placements.flatMap((segment) =>
    segment.holders.flatMap(({ peer, point, tagKey: key }) =>
      key ? [{ peer, key, piece: { vault, segment: segment.id, point, shape: shapeOf(segment) } }] : [],
    ),
  )
  return [...Map.groupBy(tagged, ({ peer, key }) => `${peer}/${toHex(key)}`).values()].flatMap((own) =>
    Array.from({ length: Math.ceil(own.length / maxPiecesPerChallenge) }, (_, i) => ({
      ...present(own[0]),
      pieces: own.slice(i * maxPiecesPerChallenge, (i + 1) * maxPiecesPerChallenge).map(({ piece }) => piece),
    })),
  )
}

/** Audits a vault with nothing but a ticket. `servers` are its key servers when the ticket was made. */
export async function auditWithTicket(bearer: Bearer, known: readonly PeerId[]): Promise<PublicAuditReport> {
  const { ticket, random, signal } = bearer
  const { vault } = ticketRecord.peek(ticket)
  const { servers, placements } = await allPlacements(bearer, known)
  const failed: PublicAuditReport['failed'] = []
  const unreachable = new Set<PeerId>()
  const keys = new Map<string, TagKey>()
  const claims: (Claim & { peer: PeerId })[] = []
  let checked = 0

  const demand = async ({ peer, key: id, pieces: all }: Lot) => {
    let pieces = all
    for (let tries = 0; tries < maxTriesPerProof && pieces.length > 0; tries++) {
      const seed = random(32)
      const asked = pieces.map(({ segment, point }) => ({ segment, point }))
      const request = {
        vault,
        servers: [...servers],
        seq: 0,
        ticket,
        key: id,
        withKey: !keys.has(toHex(id)),
        seed,
        pieces: asked,
      }
      const reply = await call(bearer, peer, publicMethods.prove, request, { signal, timeoutMs: proofTimeoutMs })
      if (reply.publicKey && equalBytes(tagKeyId(reply.publicKey), id))
        keys.set(toHex(id), await TagKey.from(reply.publicKey))
      const key = keys.get(toHex(id))
      checked += reply.proof ? pieces.length : 0
      if (reply.proof && key) return void claims.push({ peer, key, challenge: { seed, pieces }, proof: reply.proof })
      const lacking = pieces.filter(({ segment }) => reply.lacking.includes(segment))
      if (lacking.length === 0) return void failed.push({ peer, segment: null, reason: 'it gave no usable proof' })
      for (const { segment } of lacking)
        failed.push({ peer, segment, reason: 'its piece, or its tags, are lost or damaged' })
      checked += lacking.length
      pieces = pieces.filter((piece) => !lacking.includes(piece))
    }
  }
  await forEach(lotsOf(vault, placements), proofsAtOnce, async (lot) => {
    if (!unreachable.has(lot.peer)) await demand(lot).catch(() => unreachable.add(lot.peer))
    signal?.throwIfAborted()
  })
  for (const { peer, challenge } of (await failedProofs(claims, random)).map((i) => present(claims[i]))) {
    const [only, ...others] = challenge.pieces
    failed.push({ peer, segment: only && others.length === 0 ? only.segment : null, reason: 'its proof is false' })
  }

  // Repair may have moved a piece since its placement was read, and then its old holder has rightly freed it.
  const now = failed.length > 0 ? (await allPlacements(bearer, servers)).placements : []
  const holders = new Map(now.map(({ id, holders }) => [id, holders]))
  return {
    vault,
    checked,
    failed: failed.filter(({ peer, segment }) => !segment || holders.get(segment)?.some((one) => one.peer === peer)),
    unreachable: [...unreachable].sort(),
    untagged: placements.flatMap(({ holders }) => holders.filter(({ tagKey }) => !tagKey)).length,
  }
}
