import { systemRandom } from '../crypto/random.ts'
import { SigningKey } from '../crypto/signature.ts'
import { systemClock } from '../network/clock.ts'
import { systemDisk } from '../network/disk.ts'
import { startHost } from '../network/host/host.ts'
import { Client, type ClientOptions } from './client.ts'
import { defaultHome, readDeviceKeys } from './home.ts'

export interface OpenOptions extends ClientOptions {
  /** The folder that `strew init` or `initClient` set up. By default `STREW_HOME`, or its XDG location. */
  home?: string | undefined
}

export async function openClient({ home = defaultHome(), ...options }: OpenOptions = {}): Promise<Client> {
  const { seed, papers, network, policy } = await readDeviceKeys(home)
  const place = { identity: new SigningKey(seed), clock: systemClock, random: systemRandom, disk: systemDisk(home) }
  const host = await startHost({ ...place, credentials: { kind: 'client', ...papers }, network, policy })
  try {
    const { transport, directory } = host
    const surroundings = { ...place, transport, directory, timings: () => host.timings() }
    return new Client(surroundings, papers.deviceCertificate, options, {
      allowsSoftwareTpms: () => host.policy().softwareTpms,
      stop: () => host.stop(),
    })
  } catch (error) {
    await host.stop()
    throw error
  }
}
