import { link, mkdir, open, readFile, rm } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join, resolve } from 'node:path'
import * as z from 'zod'
import { toHex } from '../crypto/bytes.ts'
import { ConflictError, NotFoundError, systemCodeOf } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { bytesOf, decodeRecord, encodeRecord } from '../crypto/record.ts'
import { signedSchema } from '../crypto/signature.ts'
import { syncFolder } from '../network/disk.ts'
import { clientPapersSchema } from '../network/membership/admission.ts'
import { networkCardSchema } from '../network/membership/network-card.ts'

const keysFile = 'device.key'

/** All that makes a device. Everything else in a home folder is a cache. */
const deviceKeysSchema = z.object({
  seed: bytesOf(32),
  papers: clientPapersSchema,
  network: networkCardSchema,
  policy: signedSchema.optional(),
})
export type DeviceKeys = z.infer<typeof deviceKeysSchema>

/** `STREW_HOME`, or else the user's XDG data folder. */
export function defaultHome(): string {
  const { STREW_HOME, XDG_DATA_HOME } = process.env
  return resolve(STREW_HOME || join(XDG_DATA_HOME || join(homedir(), '.local', 'share'), 'strew', 'client'))
}

export async function findDeviceKeys(home: string): Promise<DeviceKeys | undefined> {
  const path = join(home, keysFile)
  const bytes = await readFile(path).catch((error: unknown) => {
    if (systemCodeOf(error) !== 'ENOENT') throw error
  })
  return bytes ? decodeRecord(deviceKeysSchema, bytes, `the key file ${path}`) : undefined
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

/** Writes the key file whole, and never over another. */
export async function writeDeviceKeys(home: string, keys: DeviceKeys): Promise<void> {
  await mkdir(home, { recursive: true, mode: 0o700 })
  const temporary = join(home, `${keysFile}.${toHex(systemRandom(6))}`)
  try {
    await using file = await open(temporary, 'wx', 0o600)
    await file.writeFile(encodeRecord(keys))
    await file.sync()
    await link(temporary, join(home, keysFile))
  } catch (error) {
    throw systemCodeOf(error) === 'EEXIST' ? alreadySetUp(home) : error
  } finally {
    await rm(temporary, { force: true })
  }
  await syncFolder(home)
}
