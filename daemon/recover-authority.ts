import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { equalBytes } from '../crypto/bytes.ts'
import { ConflictError, DamagedError, InvalidError, UnavailableError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { seedOfRecoveryCode } from '../crypto/recovery/code.ts'
import { markRecovery } from '../network/authority/amendments.ts'
import { Authority, signingKeyOf } from '../network/authority/authority.ts'
import { goOnFrom } from '../network/authority/catch-up.ts'
import { lockFolder } from '../network/authority/folder-lock.ts'
import type { Cost } from '../network/authority/locked-key.ts'
import { newestPolicy } from '../network/authority/peer-folder.ts'
import { Registry, registryFile } from '../network/authority/registry.ts'
import { circuit } from '../network/host/connections/dialer.ts'
import { isDatabaseDamage } from '../platform/database.ts'
import { type Disk, systemDisk } from '../platform/disk.ts'
import { setAside } from '../platform/sound-database.ts'
import { authorityOptions, publishPolicy } from './authority-folder.ts'
import { keepGuestToken } from './census.ts'
import { authorityConfigFile, writeAuthorityConfig } from './config.ts'
import { joinRemains, noRemains, type Remains, remainsAt, surveyRemains } from './network-remains.ts'

export interface Recovering {
  folder: string
  recoveryCode: string
  /** Peers' addresses, invitations' files and hosts' folders. */
  sources: readonly string[]
  /** Where the authority is from now on. With none, where it was. */
  addresses: readonly string[]
  /** Asked for only once the network has been found. */
  passphrase(): Promise<string>
  cost: Cost
  warn(message: string): void
}

/** The peers that the folder's own database knows. A damaged one is set aside, and another network's is left alone. */
async function remainsInRegistry({ folder, warn }: Recovering, disk: Disk, key: Uint8Array): Promise<Remains> {
  if (!existsSync(join(folder, registryFile))) return noRemains
  try {
    using registry = new Registry(disk)
    if (!registry.founded) return noRemains
    if (!equalBytes(registry.keys().publicKey, key)) {
      throw new ConflictError(`${folder} holds the authority of another network than the recovery code's`)
    }
    registry.checkStructure()
    const bootstrap = registry.peers().flatMap(({ id, addresses }) => addresses.map((at) => `${at}/p2p/${id}`))
    return { ...noRemains, bootstrap }
  } catch (error) {
    if (!(error instanceof DamagedError || isDatabaseDamage(error))) throw error
  }
  await setAside(disk, registryFile)
  warn(`${join(folder, registryFile)} was damaged, and is now ${registryFile}.damaged`)
  return noRemains
}

async function gatherRemains(recovering: Recovering, disk: Disk, seed: Uint8Array) {
  const { sources, warn } = recovering
  const key = signingKeyOf(seed)
  const orNothing = (error: unknown) => {
    if (!(error instanceof UnavailableError) || sources.length === 1) throw error
    warn(error.message)
    return noRemains
  }
  const named = await Promise.all(sources.map((source) => remainsAt(source, key.publicKey).catch(orNothing)))
  const given = joinRemains([...named, await remainsInRegistry(recovering, disk, key.publicKey)])
  if (sources.length === 0 && given.bootstrap.length === 0) {
    throw new InvalidError("say where the network is: name a peer's address, any invitation, or a peer's folder")
  }
  const { remains: surveyed, failure } = await surveyRemains(key, given.bootstrap)
  const remains = joinRemains([given, surveyed])
  const [first, ...others] = remains.policies
  if (!first) {
    const next = "Name another peer's address, or a copy of a peer's folder if none is running."
    throw new UnavailableError(`${failure?.message}\n${next}`)
  }
  if (failure) warn(`${failure.message}\nThe policy is the newest that was found, and the peers may hold a newer one.`)
  return { ...remains, newest: newestPolicy(key.publicKey, first, ...others) }
}

/** Rebuilds an authority's folder, or mends the one that is there. It can be run again. */
export async function recoverAuthority(recovering: Recovering) {
  const { folder, addresses, cost } = recovering
  const seed = seedOfRecoveryCode(recovering.recoveryCode)
  const disk = systemDisk(folder)
  using _lock = lockFolder(disk, `the authority in ${folder} is being served. Stop \`strew authority serve\` first.`)
  const { newest, announced, authorityAddresses } = await gatherRemains(recovering, disk, seed)
  const configured = existsSync(join(folder, authorityConfigFile))
  const earlier = configured ? [] : (newest.policy.recovery?.authorityAddresses ?? authorityAddresses)
  const announce = addresses.length > 0 ? addresses : earlier
  if (announce.length === 0 && !configured) {
    throw new InvalidError('say where peers will reach the authority, as in --address authority.example.org:7400')
  }
  const passphrase = await recovering.passphrase()
  if (announce.length > 0) await writeAuthorityConfig(folder, announce)

  using registry = new Registry(disk)
  const options = await authorityOptions(folder, registry)
  const authority = await Authority.restore(options, { seed, passphrase, cost, policy: newest.signed })
  const { policy } = registry.transaction(() => {
    const { number } = newest.policy
    if (number > registry.policy().policy.number || registry.hasOtherPolicy(number, newest.signed)) {
      goOnFrom(authority, newest.signed)
    }
    for (const { certificate, addresses: routes } of announced.toSorted((a, b) => b.issuedAtMs - a.issuedAtMs)) {
      registry.recall(
        certificate,
        routes.filter((route) => !route.endsWith(circuit)),
      )
    }
    return authority.amend(markRecovery(options.addresses, systemRandom))
  })
  await keepGuestToken(folder, authority.key)
  const peers = registry.peers().map(({ name }) => name)
  return {
    policy,
    peers,
    addresses: options.addresses,
    key: authority.key.publicKey,
    reached: await publishPolicy(authority),
  }
}
