import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { DeniedError, NotFoundError, UnavailableError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import type { Authority, AuthorityOptions } from '../network/authority/authority.ts'
import { Registry, registryFile } from '../network/authority/registry.ts'
import { systemClock } from '../platform/clock.ts'
import { systemDisk } from '../platform/disk.ts'
import { dialableAddresses, readAuthorityConfig } from './config.ts'

export function openRegistry(folder: string): Registry {
  if (!existsSync(join(folder, registryFile))) {
    throw new NotFoundError(
      `there is no authority in ${folder}. Name its folder with --dir, or run \`strew authority init\`.`,
    )
  }
  return new Registry(systemDisk(folder))
}

export async function authorityOptions(folder: string, registry: Registry): Promise<AuthorityOptions> {
  const config = await readAuthorityConfig(folder)
  const addresses = dialableAddresses(config)
  return { registry, addresses, certificateLifeMs: config.certificate_life, clock: systemClock, random: systemRandom }
}

/**
 * Hands the newest policy to every peer that answers, and returns how many did. They pass it on to the rest. If they
 * hold a newer one, as they may after the authority's folder was restored from a backup, the folder gets it back.
 */
export async function exchangePolicy(authority: Authority, network = authority.card()): Promise<number> {
  const { registry, clock, random } = authority.options
  if (network.bootstrap.length === 0) return 0
  const { fetchPolicy } = await import('../network/host/policy/fetch-policy.ts')
  try {
    const { signed, reached } = await fetchPolicy({ network, clock, random, offer: registry.policy().signed })
    registry.addPolicy(signed)
    return reached
  } catch (error) {
    if (error instanceof UnavailableError || error instanceof DeniedError) return 0
    throw error
  }
}
