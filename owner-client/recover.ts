import { equalBytes } from '../crypto/bytes.ts'
import { InvalidError } from '../crypto/errors.ts'
import { type PeerId, type UserId, userIdOf, type VaultId } from '../crypto/ids.ts'
import { systemRandom } from '../crypto/random.ts'
import { rootKeyOf } from '../crypto/recovery/code.ts'
import { SigningKey } from '../crypto/signature.ts'
import { certifyDevice, openDeviceCertificate } from '../network/device.ts'
import { startHost } from '../network/host/host.ts'
import { checkClientPapers } from '../network/membership/admission.ts'
import { type Invitation, invitationFile } from '../network/membership/invitation.ts'
import { networkIdOf } from '../network/membership/network-card.ts'
import { openPolicy } from '../network/membership/policy.ts'
import { systemClock } from '../platform/clock.ts'
import { type AccountRecord, escrowNameOf } from '../protocol/recovery/records.ts'
import {
  alreadySetUp,
  type DeviceKeys,
  defaultHome,
  eraseUnfinishedInits,
  findDeviceKeys,
  prepareHome,
  readDeviceKeys,
  writeDeviceKeys,
} from './device/home.ts'
import { type OpenOptions, openClient, startClient } from './open-client.ts'
import { deposit, keepAdmission } from './tasks/recovery/account.ts'
import { barInEveryVault } from './tasks/recovery/bar.ts'
import { standingFor } from './tasks/recovery/new-device.ts'
import { openEscrow } from './tasks/recovery/open-escrow.ts'
import { type EscrowInfo, type EscrowTerms, escrowRootKey } from './tasks/recovery/set-escrow.ts'

export type RecoverySecret = { recoveryCode: string } | { name: string; passphrase: string }

export interface RecoverOptions extends OpenOptions {
  /** Shuts every other device of the user out of every vault, for good. */
  barOtherDevices?: boolean | undefined
}

export interface Recovered {
  user: UserId
  device: PeerId
  /** The vaults that the user owns or is a member of, by labels that `Client.vault` takes. */
  vaults: string[]
  /** The user's own vaults that were removed, perhaps by a thief, and can be restored until their data is freed. */
  removedVaults: { label: string; purgeAtMs: number }[]
  /** The vaults whose logs now bar the other devices. */
  barredIn: VaultId[]
}

type Given = { rootKey: SigningKey } | { name: string; passphrase: string }

/** Learns, as the invitation's guest, all that the root key needs in order to certify a device. */
async function askAsGuest(
  { network, token }: Invitation,
  secret: Given,
  { barOtherDevices = false, acceptExpired = false, onWarning = () => {} }: RecoverOptions,
) {
  const place = { identity: new SigningKey(systemRandom(32)), clock: systemClock, random: systemRandom }
  const host = await startHost({
    ...place,
    credentials: { kind: 'guest', token },
    network,
    acceptsExpired: () => acceptExpired,
  })
  try {
    const guest = { ...place, transport: host.transport, directory: host.directory, warn: onWarning }
    const networkId = networkIdOf(network.authorityKey)
    const opened = 'rootKey' in secret ? secret : await openEscrow(guest, { networkId, ...secret })
    const standing = await standingFor(guest, opened, barOtherDevices)
    return { ...standing, rootKey: opened.rootKey, policy: host.signedPolicy() }
  } finally {
    await host.stop()
  }
}

/**
 * Makes `home` a device of an existing user. Any invitation to the network serves, used or not, and the authority is
 * not asked. In a home of that same user it finishes a bar, replaces a device that was barred, or gives the device the
 * invitation's addresses in place of ones that may all be dead.
 */
export async function recoverClient(
  invitationText: string,
  secret: RecoverySecret,
  { home = defaultHome(), ...options }: RecoverOptions = {},
): Promise<Recovered> {
  if (options.acceptExpired && options.barOtherDevices) {
    throw new InvalidError('a bar changes your vaults, and --accept-expired only reads. Leave out one of the two.')
  }
  const invitation = invitationFile.parse(invitationText)
  const { network, authorityAddresses } = invitation
  const given: Given =
    'recoveryCode' in secret
      ? { rootKey: rootKeyOf(secret.recoveryCode) }
      : { ...secret, name: escrowNameOf(secret.name) }
  const before = await findDeviceKeys(home)
  const earlier = before && openDeviceCertificate(before.papers.deviceCertificate)
  const checkHomeFits = ({ publicKey }: SigningKey) => {
    const isOwn = earlier?.user === userIdOf(publicKey)
    if (before && !(isOwn && equalBytes(before.network.authorityKey, network.authorityKey))) throw alreadySetUp(home)
  }
  if ('rootKey' in given) checkHomeFits(given.rootKey)
  await prepareHome(home)
  const { rootKey, admission, generation, bar, policy } = await askAsGuest(invitation, given, options)
  checkHomeFits(rootKey)

  // A new generation gets a new key. Certificates are in the logs, and a thief may have a copy of the old key.
  const deviceKey = new SigningKey(systemRandom(32))
  const papers = { admission, deviceCertificate: certifyDevice(rootKey, deviceKey, generation) }
  checkClientPapers(papers, network.authorityKey, openPolicy(policy, network.authorityKey))
  const fresh: DeviceKeys = { seed: deviceKey.exportSeed(), papers, network, authorityAddresses, policy }
  const stays = before && earlier && earlier.generation >= generation && !options.barOtherDevices
  const keys = stays ? { ...before, network: { ...before.network, bootstrap: network.bootstrap } } : fresh

  await using client = await startClient(home, keys, options)
  // Key servers hear of a generation before any device has it, so that the next bar is sure to be higher.
  const bars: AccountRecord[] = bar ? [{ kind: 'bar', signed: bar }] : []
  await deposit(client.session, client.user, [keepAdmission(rootKey, admission), ...bars])
  await writeDeviceKeys(home, keys, { replace: before !== undefined })
  await eraseUnfinishedInits(home)
  const barredIn =
    bar && options.barOtherDevices ? await barInEveryVault(client.session, (id) => client.byId(id).open, bar) : []
  const listed = await client.listVaults({ removed: true })
  const vaults = listed.filter(({ purgeAtMs }) => purgeAtMs === undefined).map(({ label }) => label)
  const removedVaults = listed.flatMap(({ label, owner, purgeAtMs }) =>
    owner === client.user && purgeAtMs !== undefined ? { label, purgeAtMs } : [],
  )
  return { user: client.user, device: client.device, vaults, removedVaults, barredIn }
}

/** Escrows the root key of the user in `home` under a name and a passphrase. Any earlier escrow of theirs ends. */
export async function setEscrow(
  { recoveryCode, ...terms }: EscrowTerms & { recoveryCode: string },
  { home = defaultHome(), ...options }: OpenOptions = {},
): Promise<EscrowInfo & { keyServerNames: string[] }> {
  const rootKey = rootKeyOf(recoveryCode)
  const { network, papers } = await readDeviceKeys(home)
  await using client = await openClient({ home, ...options })
  const escrowed = { networkId: networkIdOf(network.authorityKey), rootKey, admission: papers.admission }
  const info = await escrowRootKey(client.session, escrowed, terms)
  return { ...info, keyServerNames: info.keyServers.map((peer) => client.nameOf(peer)) }
}
