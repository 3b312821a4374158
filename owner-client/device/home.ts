import { access, constants, link, mkdir, open, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import * as z from 'zod'
import { toHex } from '../../crypto/bytes.ts'
import { ConflictError, DamagedError, messageOf, NotFoundError, StrewError, systemCodeOf } from '../../crypto/errors.ts'
import { peerIdOf } from '../../crypto/ids.ts'
import { systemRandom } from '../../crypto/random.ts'
import { bytesOf, decodeRecord, encodeRecord, NewerFormatError } from '../../crypto/record.ts'
import { SigningKey, signedSchema } from '../../crypto/signature.ts'
import { openDeviceCertificate } from '../../network/device.ts'
import { admission, clientPapersSchema } from '../../network/membership/admission.ts'
import { addressSchema, networkCardSchema } from '../../network/membership/network-card.ts'
import { syncFolder } from '../../platform/disk.ts'
import { userDataFolder } from '../../platform/user-folders.ts'
import { WatchedDatabases } from '../../platform/watched-databases.ts'

const keysFile = 'device.key'
const depositedFile = 'deposited'
const unfinishedInitName = /^init-[0-9a-f]{16}\.key$/

/** All that makes a device. Everything else in a home folder is a cache. */
const deviceKeysSchema = z.object({
  seed: bytesOf(32),
  papers: clientPapersSchema,
  network: networkCardSchema,
  policy: signedSchema.optional(),
  /** Where a TPM is certified, should the policy ask clients for quotes. */
  authorityAddresses: z.array(addressSchema).optional(),
  /** What `init` leaves with the key servers, kept in case they cannot be reached then. */
  keptAdmission: signedSchema.optional(),
})
export type DeviceKeys = z.infer<typeof deviceKeysSchema>

/** `STREW_HOME`, or else the user's XDG data folder. */
export function defaultHome(): string {
  return resolve(process.env.STREW_HOME || userDataFolder('strew', 'client'))
}

export function readIfThere(path: string): Promise<Uint8Array | undefined> {
  return readFile(path).catch((error: unknown) => {
    if (systemCodeOf(error) !== 'ENOENT') throw error
    return undefined
  })
}

export async function findDeviceKeys(home: string): Promise<DeviceKeys | undefined> {
  const path = join(home, keysFile)
  const bytes = await readIfThere(path)
  if (!bytes) return undefined
  try {
    const keys = decodeRecord(deviceKeysSchema, bytes, `the key file ${path}`)
    // A changed bit would otherwise show as a refusal by every peer.
    admission.open(keys.papers.admission, keys.network.authorityKey)
    if (openDeviceCertificate(keys.papers.deviceCertificate).device === peerIdOf(new SigningKey(keys.seed).publicKey))
      return keys
    throw new DamagedError('its key is not the one in its certificate')
  } catch (error) {
    if (error instanceof NewerFormatError || !(error instanceof StrewError)) throw error
    const next = 'Your vaults are not affected. Move it away, and run `strew recover INVITE`.'
    throw new DamagedError(`${path} is damaged: ${error.message.replace(`the key file ${path}`, 'it')}\n${next}`)
  }
}

export async function readDeviceKeys(home: string): Promise<DeviceKeys> {
  const keys = await findDeviceKeys(home)
  if (keys) return keys
  throw new NotFoundError(
    `${home} holds no device. Run \`strew init INVITE\`, or \`strew recover INVITE\` if you had one.`,
  )
}

export const alreadySetUp = (home: string) =>
  new ConflictError(`${home} holds a device already. Set STREW_HOME to another folder for a second one.`)

/** Finds out whether a device could be kept here, before anything is spent on one. */
export async function prepareHome(home: string): Promise<void> {
  await mkdir(home, { recursive: true, mode: 0o700 })
  await access(home, constants.W_OK)
}

/** Writes a file whole and durably. Unless told to replace one, it says false where the name is taken. */
export async function writeSecret(home: string, name: string, bytes: Uint8Array, replace = false): Promise<boolean> {
  await prepareHome(home)
  const temporary = join(home, `${name}.${toHex(systemRandom(6))}`)
  try {
    await using file = await open(temporary, 'wx', 0o600)
    await file.writeFile(bytes)
    await file.sync()
    await (replace ? rename : link)(temporary, join(home, name))
  } catch (error) {
    if (systemCodeOf(error) === 'EEXIST') return false
    throw new StrewError(`cannot write ${join(home, name)}: ${messageOf(error)}`, { cause: error })
  } finally {
    await rm(temporary, { force: true })
  }
  await syncFolder(home)
  return true
}

export async function eraseSecret(home: string, name: string): Promise<void> {
  await using file = await open(join(home, name), 'r+')
  // The name goes first, so that a crash cannot leave a file of zeros under it.
  await rm(join(home, name))
  await syncFolder(home)
  await file.writeFile(Buffer.alloc((await file.stat()).size))
  await file.sync()
}

export async function writeDeviceKeys(home: string, keys: DeviceKeys, { replace = false } = {}): Promise<void> {
  if (!(await writeSecret(home, keysFile, encodeRecord(keys), replace))) throw alreadySetUp(home)
}

export const isDeposited = async (home: string) => (await readIfThere(join(home, depositedFile))) !== undefined

/** Depositing twice does no harm, so a full disk need not stop the command that did it. */
export const markDeposited = (home: string) => writeFile(join(home, depositedFile), '', { mode: 0o600 }).catch(() => {})

/** Holds the keys of an `init` from before its invitation is spent until its recovery code has been shown. */
export const unfinishedInitFile = (invitationId: Uint8Array) => `init-${toHex(invitationId.subarray(0, 8))}.key`

export async function unfinishedInits(home: string): Promise<string[]> {
  return (await readdir(home)).filter((name) => unfinishedInitName.test(name))
}

export async function eraseUnfinishedInits(home: string): Promise<void> {
  for (const name of await unfinishedInits(home)) await eraseSecret(home, name)
}

export function watchCaches(home: string, warn: (message: string) => void): WatchedDatabases {
  const advice = 'Nothing is lost: start Strew again, and it is rebuilt'
  return new WatchedDatabases(home, { fate: 'rebuilt from the network', advice }, warn)
}
