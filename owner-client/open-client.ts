import { messageOf, StrewError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { SigningKey } from '../crypto/signature.ts'
import { startHost } from '../network/host/host.ts'
import type { HostOptions } from '../network/host/options.ts'
import { currentContact } from '../network/membership/policy.ts'
import { systemClock } from '../platform/clock.ts'
import { isDatabaseDamage } from '../platform/database.ts'
import { networkFolderWarning } from '../platform/network-file-system.ts'
import type { WatchedDatabases } from '../platform/watched-databases.ts'
import { Client, type ClientOptions } from './client.ts'
import {
  type DeviceKeys,
  defaultHome,
  isDeposited,
  markDeposited,
  readDeviceKeys,
  unfinishedInits,
  watchCaches,
} from './device/home.ts'
import { watchCertificates } from './tasks/audit/watch-certificates.ts'
import { deposit } from './tasks/recovery/account.ts'

/** Each start but the last may find one of the two databases damaged. */
const maxStarts = 3
const onlyReads = 'a client that accepts expired certificates only reads. Leave out --accept-expired to make a change.'

export interface OpenOptions extends ClientOptions {
  /** The folder that `strew init` or `initClient` set up. By default `STREW_HOME`, or its XDG location. */
  home?: string | undefined
  /** Used only where the policy has `clients: attested`. By default `STREW_TPM`, or the machine's own. */
  tpm?: string
  /**
   * Reads from peers whose certificates have run out, as on a network that has lost its authority. Their quotes and the
   * policy's revocations still count. Such a client cannot change a vault.
   */
  acceptExpired?: boolean | undefined
}

async function connect(
  home: string,
  keys: DeviceKeys,
  caches: WatchedDatabases,
  options: OpenOptions,
): Promise<Client> {
  const { seed, papers, network, policy, authorityAddresses = [] } = keys
  const place = { identity: new SigningKey(seed), clock: systemClock, random: systemRandom, disk: caches.disk }
  const { acceptExpired = false, tpm, onWarning } = options
  const credentials = { kind: 'client', ...papers } as const
  const hostOptions: HostOptions = { ...place, credentials, network, policy, acceptsExpired: () => acceptExpired }
  const opened = new AsyncDisposableStack()
  try {
    let host = await startHost(hostOptions)
    if (host.policy().clients === 'attested') {
      await host.stop()
      const contact = currentContact({ authorityKey: network.authorityKey, authorityAddresses }, host.policy())
      const { attestDevice } = await import('../network/authority/attested-device.ts')
      const attester = opened.use(
        await attestDevice({ home, deviceKey: place.identity, papers, contact, tpm, acceptExpired }),
      )
      host = await startHost({ ...hostOptions, credentials: { ...credentials, attester } })
    }
    opened.defer(() => host.stop())
    opened.use(watchCertificates(host, place.clock, (message) => onWarning?.({ message })))
    let hasMetPeer = false
    host.events.once('accepted', () => {
      hasMetPeer = true
    })
    const readOnly = acceptExpired ? onlyReads : undefined
    const { transport, directory } = host
    const surroundings = { ...place, transport, directory, readOnly, timings: () => host.timings() }
    return new Client(surroundings, papers.deviceCertificate, options, {
      allowsSoftwareTpms: () => host.policy().softwareTpms,
      hasMetPeer: () => hasMetPeer,
      stop: () => opened.disposeAsync(),
    })
  } catch (error) {
    await opened.disposeAsync()
    throw error
  }
}

/** @internal Runs a device whose keys need not be on disk yet. */
export async function startClient(home: string, keys: DeviceKeys, options: OpenOptions): Promise<Client> {
  const remote = networkFolderWarning(home)
  if (remote) options.onWarning?.({ message: remote })
  for (let starts = 1; ; starts++) {
    const caches = watchCaches(home, (message) => options.onWarning?.({ message }))
    let client: Client | undefined
    try {
      client = await connect(home, keys, caches, options)
      if (starts === maxStarts || caches.areSound()) return client
    } catch (error) {
      if (!isDatabaseDamage(error) || starts === maxStarts) {
        await client?.close()
        throw error
      }
    }
    await client?.close()
  }
}

/** @internal Leaves the user's admission with the key servers, unless that is done. A failure is only a warning. */
export async function depositOnce({ session, user }: Client, home: string, { keptAdmission }: DeviceKeys) {
  if (!keptAdmission || (await isDeposited(home))) return
  try {
    await deposit(session, user, [{ kind: 'admission', signed: keptAdmission }], { hurried: true })
    await markDeposited(home)
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    session.warn(notDeposited(error))
  }
}

/** @internal */
export const notDeposited = (error: unknown) => ({
  message: `\`strew recover\` cannot work until a key server knows this user. Each command tries again.\n${messageOf(error)}`,
})

export async function openClient({ home = defaultHome(), ...options }: OpenOptions = {}): Promise<Client> {
  const keys = await readDeviceKeys(home)
  const client = await startClient(home, keys, options)
  try {
    if ((await unfinishedInits(home)).length > 0) {
      const advice = 'Run it again with the same invitation to see the code.'
      client.session.warn({ message: `\`strew init\` was cut off before it showed your recovery code. ${advice}` })
    }
    await depositOnce(client, home, keys)
    return client
  } catch (error) {
    await client.close()
    throw error
  }
}
