import { access, constants, mkdir } from 'node:fs/promises'
import { type PeerId, peerIdOf, type UserId, userIdOf } from '../crypto/ids.ts'
import { systemRandom } from '../crypto/random.ts'
import { SigningKey } from '../crypto/signature.ts'
import { certifyDevice } from '../network/device.ts'
import { invitationFile } from '../network/membership/invitation.ts'
import { alreadySetUp, defaultHome, findDeviceKeys, writeDeviceKeys } from './home.ts'

export interface NewUser {
  user: UserId
  device: PeerId
  /** The user's root key, as words. It is stored nowhere, and is the only way back after the last device is lost. */
  recoveryCode: string
}

/** Redeems an invitation, given as its text, and makes `home` the first device of a new user. */
export async function initClient(
  invitationText: string,
  { home = defaultHome() }: { home?: string } = {},
): Promise<NewUser> {
  const invitation = invitationFile.parse(invitationText)
  if (await findDeviceKeys(home)) throw alreadySetUp(home)
  // The invitation serves once, so find out first whether its result could be kept.
  await mkdir(home, { recursive: true, mode: 0o700 })
  await access(home, constants.W_OK)

  const [{ redeemInvitation }, { recoveryCodeOf }] = await Promise.all([
    import('../network/authority/redeem.ts'),
    import('../crypto/recovery/code.ts'),
  ])
  const rootKey = new SigningKey(systemRandom(32))
  const deviceKey = new SigningKey(systemRandom(32))
  const { admission, policy } = await redeemInvitation(invitation, rootKey)
  const papers = { admission, deviceCertificate: certifyDevice(rootKey, deviceKey, 0) }
  await writeDeviceKeys(home, { seed: deviceKey.exportSeed(), papers, network: invitation.network, policy })
  return {
    user: userIdOf(rootKey.publicKey),
    device: peerIdOf(deviceKey.publicKey),
    recoveryCode: recoveryCodeOf(rootKey.exportSeed()),
  }
}
