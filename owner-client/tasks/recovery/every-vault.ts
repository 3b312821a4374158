import { StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../../crypto/ids.ts'
import { call } from '../../../network/rpc.ts'
import { entryRecord } from '../../../protocol/log/entry.ts'
import { committeeIn } from '../../../protocol/log/heal-rules.ts'
import { logMethods, maxListedVaults, maxPageBytes, maxPageEntries, userTopic } from '../../../protocol/log/protocol.ts'
import type { Failure } from '../../../protocol/quorum.ts'
import type { Session } from '../../device/session.ts'
import { canvass } from './canvass.ts'

const maxListedPages = 100

export interface Listing {
  /** Each with the key servers that list it. */
  vaults: Map<VaultId, PeerId[]>
  /** Key servers that keep or kept a vault of this user, by the DHT's word, and did not answer. */
  silent: Failure[]
}

/** A thief can move any number of vaults to one key server, to push the true one off the first page. */
async function listedBy(session: Session, server: PeerId): Promise<Set<VaultId>> {
  const listed = new Set<VaultId>()
  for (let page = 0; page < maxListedPages; page++) {
    const { vaults } = await call(session, server, logMethods.vaults, { skip: page * maxListedVaults })
    for (const id of vaults) listed.add(id)
    if (vaults.length < maxListedVaults) return listed
  }
  throw new UnavailableError(`it lists over ${maxListedPages * maxListedVaults} vaults of yours`)
}

/** Waits for every key server, where `findVaults` leaves the slow ones out: a vault that is missed is not barred. */
export async function listEveryVault(session: Session): Promise<Listing> {
  const { user } = session.device
  const named = await session.directory.providers(userTopic(user))
  const { replies, failures } = await canvass(session, {
    subject: user,
    also: named,
    ask: (server) => listedBy(session, server),
  })
  const vaults = new Map<VaultId, PeerId[]>(session.ledger.vaults().map((id) => [id, []]))
  for (const { peer, value } of replies) {
    for (const id of value) vaults.set(id, [...(vaults.get(id) ?? []), peer])
  }
  return { vaults, silent: failures.filter(({ peer }) => named.includes(peer)) }
}

/** The key servers that a vault's log names, from its first entry on, as far as one server gives it. */
async function* serversEver(session: Session, vault: VaultId, server: PeerId, lastSeq: number) {
  try {
    for (let from = 0; from <= lastSeq; ) {
      const request = { vault, from, limit: maxPageEntries }
      const { entries } = await call(session, server, logMethods.read, request, { expectBytes: maxPageBytes })
      if (entries.length === 0) return
      from += entries.length
      for (const action of entries.flatMap(({ entry }) => entryRecord.peek(entry.signed).actions)) {
        yield* committeeIn(vault, action)?.servers ?? []
      }
    }
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
  }
}

/** The silent servers that served none of the vaults which were read. They are the only sign of another vault. */
export async function unaccountedFor(session: Session, { vaults, silent }: Listing): Promise<Failure[]> {
  const unexplained = new Set(silent.map(({ peer }) => peer))
  const read = [...vaults].flatMap(([id, listers]) => {
    const state = session.ledger.state(id)
    return state ? { state, listers } : []
  })
  for (const { state } of read) for (const server of state.committee.servers) unexplained.delete(server)
  for (const { state, listers } of read) {
    for (const lister of listers.slice(0, 2)) {
      if (unexplained.size === 0) break
      for await (const server of serversEver(session, state.id, lister, state.head.seq)) {
        unexplained.delete(server)
        if (unexplained.size === 0) break
      }
    }
  }
  return silent.filter(({ peer }) => unexplained.has(peer))
}
