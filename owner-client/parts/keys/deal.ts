import { toHex } from '../../../crypto/bytes.ts'
import { DeniedError, present, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { call } from '../../../network/rpc.ts'
import { keyMethods } from '../../../protocol/keys/protocol.ts'
import type { Committee, Entry } from '../../../protocol/log/entry.ts'
import { type Action, entryRecord } from '../../../protocol/log/entry.ts'
import type { Addressed } from '../../../protocol/log/protocol.ts'
import { rankPeers } from '../../../protocol/placement.ts'
import { type Failure, gather, shortfall } from '../../../protocol/quorum.ts'
import { notReady } from '../../device/roster.ts'
import type { Session } from '../../device/session.ts'

/** A new key server fetches the vault's whole log before it answers. */
const moveLogTimeoutMs = 10 * 60_000

export interface Dealing {
  count: number
  threshold: number
  /** Servers to keep, where they answer. */
  prefer: readonly PeerId[]
  avoid: readonly PeerId[]
  /** Where the owner has listed the servers that may have a share. */
  only?: readonly PeerId[] | undefined
  /** The vault's, which each server must speak. */
  format: number
  /** Where the shares belong. A new vault's ID depends on its committee. */
  target(committee: Committee): Addressed & { first?: Entry }
}

/** The entry that starts a log. Its hash is the log's ID. */
export function firstEntry({ identity, random, clock, transport, certificate }: Session, actions: Action[]): Entry {
  const place = { seq: 0, previous: random(32), timeMs: Math.floor(clock.now()), proposer: toHex(random(8)) }
  const format = actions.find((action) => action.type === 'upgrade')?.format ?? 1
  return { signed: entryRecord.sign(identity, { ...place, author: transport.self, certificate, actions }, format) }
}

/** Deals a fresh threshold key to key servers, and forgets it. Every server must take its share, or others are tried. */
export async function dealToKeyServers(
  session: Session,
  { count, threshold, prefer, avoid, only, format, target }: Dealing,
) {
  const { dealKey } = await import('../../../crypto/threshold/sharing.ts')
  const subject = session.random(16).join()
  const failures: Failure[] = []
  for (;;) {
    const unusable = [...avoid, ...failures.map(({ peer }) => peer)]
    const ready = (await session.directory.ready('keyserver', count + unusable.length)).filter(
      ({ id }) => !unusable.includes(id),
    )
    const unfit = ready.flatMap(({ id: peer, format: spoken }): Failure | [] => {
      if (spoken < format) return { peer, error: new UnavailableError('it runs an older release') }
      const unlisted = 'it is not listed. List it with `strew vault set --successor`'
      return only?.includes(peer) === false ? { peer, error: new DeniedError(unlisted) } : []
    })
    failures.push(...unfit)
    if (unfit.length > 0) continue
    const kept = ready.filter(({ id }) => prefer.includes(id))
    const others = rankPeers(
      ready.filter(({ id }) => !prefer.includes(id)),
      subject,
      kept.map(({ zone }) => zone),
    )
    const servers = [...kept, ...others].slice(0, count).map(({ id }) => id)
    if (servers.length < count) {
      const all = [...failures, ...(await notReady(session.directory, 'keyserver', failures))]
      throw shortfall(session.directory, {
        wanted: 'key servers needed can take a share',
        needed: count,
        reached: servers.length,
        failures: all,
      })
    }
    const { commitments, shares } = dealKey(threshold, count, session.random)
    const committee = { servers, commitments }
    const place = target(committee)
    const dealt = await gather(servers, (server, i) =>
      session.roster.watch(server, undefined, (signal) => {
        const request = { ...place, committee, share: present(shares[i]) }
        return call(session, server, keyMethods.deal, request, { signal, timeoutMs: moveLogTimeoutMs })
      }),
    )
    if (dealt.failures.length === 0) return { committee, ...place }
    failures.push(...dealt.failures)
  }
}
