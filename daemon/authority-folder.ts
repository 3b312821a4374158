import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { DeniedError, NotFoundError, UnavailableError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { followMove } from '../network/authority/amendments.ts'
import type { Authority, AuthorityOptions } from '../network/authority/authority.ts'
import { catchUp } from '../network/authority/catch-up.ts'
import { Registry, registryFile } from '../network/authority/registry.ts'
import type { PolicyRequest } from '../network/host/policy/fetch-policy.ts'
import { systemClock } from '../platform/clock.ts'
import { systemDisk } from '../platform/disk.ts'
import { networkFolderWarning } from '../platform/network-file-system.ts'
import { dialableAddresses, readAuthorityConfig } from './config.ts'

export function openRegistry(folder: string): Registry {
  if (!existsSync(join(folder, registryFile))) {
    throw new NotFoundError(
      `there is no authority in ${folder}. Name its folder with --dir, or run \`strew authority init\`. If it is lost, run \`strew authority recover\`.`,
    )
  }
  return new Registry(systemDisk(folder))
}

export async function authorityOptions(folder: string, registry: Registry): Promise<AuthorityOptions> {
  const config = await readAuthorityConfig(folder)
  const addresses = dialableAddresses(config)
  return { registry, addresses, certificateLifeMs: config.certificate_life, clock: systemClock, random: systemRandom }
}

/** Undefined if no peer answers. */
async function askPeers(authority: Authority, request: Pick<PolicyRequest, 'network' | 'offer' | 'signal'>) {
  const { clock, random } = authority.options
  if (request.network.bootstrap.length === 0) return undefined
  const { fetchPolicy } = await import('../network/host/policy/fetch-policy.ts')
  return fetchPolicy({ ...request, clock, random }).catch((error: unknown) => {
    if (error instanceof UnavailableError || error instanceof DeniedError || request.signal?.aborted) return undefined
    throw error
  })
}

/**
 * Makes sure that the folder's policy follows from the peers', who ignore a second policy under a number that they
 * have. Says whether any answered.
 */
export async function consultPeers(
  authority: Authority,
  warn: (message: string) => void,
  signal?: AbortSignal,
): Promise<boolean> {
  const fetched = await askPeers(authority, { network: authority.card(), signal })
  const warning = fetched && catchUp(authority, fetched.signed)
  if (warning) warn(warning)
  authority.amend(followMove(authority.options.addresses))
  return fetched !== undefined
}

/** Hands the newest policy to every peer that answers, and returns how many did. They pass it on to the rest. */
export async function publishPolicy(
  authority: Authority,
  network = authority.card(),
  signal?: AbortSignal,
): Promise<number> {
  const offer = authority.options.registry.policy().signed
  return (await askPeers(authority, { network, offer, signal }))?.reached ?? 0
}

/** What the operator should hear of whenever they look at the authority. */
export function folderWarnings(folder: string, registry: Registry): string[] {
  const noCode =
    'this authority has no recovery code written down, so the network ends if its folder is lost. Run `strew authority recovery-code`.'
  return [networkFolderWarning(folder), registry.codeShown ? undefined : noCode].filter((text) => text !== undefined)
}
