import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import { logMethods, userTopic } from '../../protocol/log/protocol.ts'
import { type Gathered, gather, shortfall } from '../../protocol/quorum.ts'
import { notReady } from '../device/roster.ts'
import type { Session } from '../device/session.ts'

/** Asked besides those that the DHT names, since a provider record takes a moment to spread. */
const nearbyServers = 16
/** After one key server has answered, the others get this long. */
const stragglerMs = 1500

/** The vaults that key servers list for this user, each with the servers that did. */
export async function findVaults(session: Session): Promise<Map<VaultId, PeerId[]>> {
  const { directory, device, clock } = session
  const found = new Map<VaultId, PeerId[]>()
  const asked = new Set<PeerId>()
  const impatient = new AbortController()
  let cancel: (() => void) | undefined
  const askAll = (servers: readonly PeerId[], signal: AbortSignal) => {
    const fresh = servers.filter((server) => !asked.has(server))
    for (const server of fresh) asked.add(server)
    return gather(fresh, async (server) => {
      const { vaults } = await call(session, server, logMethods.vaults, {}, { signal })
      for (const vault of vaults) found.set(vault, [...(found.get(vault) ?? []), server])
      cancel ??= clock.after(stragglerMs, () => impatient.abort())
    })
  }
  const nearby = directory.ready('keyserver', 1).then((ready) =>
    askAll(
      ready.slice(0, nearbyServers).map(({ id }) => id),
      impatient.signal,
    ),
  )
  const named = directory
    .providers(userTopic(device.user))
    .catch(() => [])
    .then((servers) => askAll(servers, new AbortController().signal))
  const rounds: Gathered<void>[] = await Promise.all([nearby, named]).finally(() => cancel?.())
  const answered = () => rounds.some(({ replies }) => replies.length > 0)
  if (!answered()) {
    // Every key server that this device remembers may have been replaced since it last ran.
    const others = (await directory.ready('keyserver', asked.size + 1)).map(({ id }) => id)
    const unasked = others.filter((server) => !asked.has(server)).slice(0, nearbyServers)
    rounds.push(await askAll(unasked, impatient.signal).finally(() => cancel?.()))
  }
  if (answered()) return found
  const failures = rounds.flatMap((round) => round.failures)
  const all = [...failures, ...(await notReady(directory, 'keyserver', failures))]
  throw shortfall(directory, { wanted: 'key servers needed answered', needed: 1, reached: 0, failures: all })
}
