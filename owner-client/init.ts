import { join } from 'node:path'
import * as z from 'zod'
import { equalBytes } from '../crypto/bytes.ts'
import { decrypt, encrypt } from '../crypto/cipher.ts'
import { DeniedError, present } from '../crypto/errors.ts'
import { hash } from '../crypto/hash.ts'
import { type PeerId, peerIdOf, type UserId, userIdOf } from '../crypto/ids.ts'
import { systemRandom } from '../crypto/random.ts'
import { bytesOf, decodeRecord, encodeRecord } from '../crypto/record.ts'
import { SigningKey } from '../crypto/signature.ts'
import { certifyDevice } from '../network/device.ts'
import { type Invitation, invitationFile } from '../network/membership/invitation.ts'
import {
  alreadySetUp,
  type DeviceKeys,
  defaultHome,
  eraseSecret,
  eraseUnfinishedInits,
  findDeviceKeys,
  readIfThere,
  unfinishedInitFile,
  unfinishedInits,
  writeDeviceKeys,
  writeSecret,
} from './device/home.ts'
import { depositOnce, notDeposited, type OpenOptions, startClient } from './open-client.ts'
import { keepAdmission } from './tasks/recovery/account.ts'

export interface NewUser {
  user: UserId
  device: PeerId
  /** The user's root key, as words. It is stored nowhere, and is the only way back after the last device is lost. */
  recoveryCode: string
}

export interface InitOptions extends OpenOptions {
  /** Hands the recovery code over. Until that has succeeded, the same call can be made again for the same code. */
  show?(created: NewUser): Promise<void>
}

const seedsSchema = z.object({ root: bytesOf(32), device: bytesOf(32) })
const seedsLabel = 'unfinished init'
const seedsFileOf = ({ secret }: Invitation) => unfinishedInitFile(hash('unfinished init name', secret))

/** The keys are on disk before the invitation is spent on them, under the invitation's secret. */
async function drawKeys(home: string, invitation: Invitation) {
  const name = seedsFileOf(invitation)
  const drawn = encodeRecord({ root: systemRandom(32), device: systemRandom(32) })
  const isNew = await writeSecret(home, name, encrypt(invitation.secret, seedsLabel, drawn, systemRandom))
  const kept = isNew ? drawn : decrypt(invitation.secret, seedsLabel, present(await readIfThere(join(home, name))))
  const { root, device } = decodeRecord(seedsSchema, kept, `the key file ${join(home, name)}`)
  return { rootKey: new SigningKey(root), deviceKey: new SigningKey(device), isNew }
}

async function redeem(home: string, invitation: Invitation, drawn: Awaited<ReturnType<typeof drawKeys>>) {
  const { redeemInvitation } = await import('../network/authority/redeem.ts')
  const { rootKey, deviceKey, isNew } = drawn
  const { admission, policy } = await redeemInvitation(invitation, rootKey).catch(async (error: unknown) => {
    if (isNew && error instanceof DeniedError) await eraseSecret(home, seedsFileOf(invitation))
    throw error
  })
  const keys: DeviceKeys = {
    seed: deviceKey.exportSeed(),
    papers: { admission, deviceCertificate: certifyDevice(rootKey, deviceKey, 0) },
    network: invitation.network,
    policy,
    authorityAddresses: invitation.authorityAddresses,
    keptAdmission: keepAdmission(rootKey, admission).signed,
  }
  await writeDeviceKeys(home, keys)
  return keys
}

/**
 * Redeems an invitation, given as its text, and makes `home` the first device of a new user. If it is cut off at any
 * point, the same call finishes the job with the same keys.
 */
export async function initClient(
  invitationText: string,
  { home = defaultHome(), show, ...options }: InitOptions = {},
): Promise<NewUser> {
  const invitation = invitationFile.parse(invitationText)
  const { recoveryCodeOf } = await import('../crypto/recovery/code.ts')
  const found = await findDeviceKeys(home)
  if (found && !(await unfinishedInits(home)).includes(seedsFileOf(invitation))) throw alreadySetUp(home)
  const drawn = await drawKeys(home, invitation)
  const { rootKey, deviceKey } = drawn
  if (found && !equalBytes(found.seed, deviceKey.exportSeed())) throw alreadySetUp(home)
  const keys = found ?? (await redeem(home, invitation, drawn))

  try {
    await using client = await startClient(home, keys, options)
    await depositOnce(client, home, keys)
  } catch (error) {
    options.onWarning?.(notDeposited(error))
  }
  const created = {
    user: userIdOf(rootKey.publicKey),
    device: peerIdOf(deviceKey.publicKey),
    recoveryCode: recoveryCodeOf(rootKey.exportSeed()),
  }
  await show?.(created)
  await eraseUnfinishedInits(home)
  return created
}
