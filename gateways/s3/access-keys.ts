import { base32upper } from 'multiformats/bases/base32'
import * as z from 'zod'
import { systemCodeOf } from '../../crypto/errors.ts'
import { vaultIdSchema } from '../../crypto/ids.ts'
import { count, decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { NotFoundError } from '../../owner-client/index.ts'
import { replaceFile } from '../../platform/disk.ts'
import type { Place } from '../place.ts'

const folder = 'gateway/keys'
const maxKeyFileBytes = 4096
const idPattern = /^STRW[A-Z2-7]{16}$/

const accessKeySchema = z.object({
  accessKeyId: z.string().regex(idPattern),
  secretAccessKey: z.string().min(40),
  createdMs: count,
  readOnly: z.boolean(),
  /** The one vault that the key opens, and its bucket's name. Another vault that takes the name gains nothing. */
  vault: z.object({ id: vaultIdSchema, name: z.string() }).optional(),
})
export type AccessKey = z.infer<typeof accessKeySchema>

/** One private file for each key. Nothing is cached, so a running gateway sees each change at once. */
export class AccessKeys {
  readonly #place: Place

  constructor(place: Place) {
    this.#place = place
  }

  async create({ readOnly = false, vault }: Partial<Pick<AccessKey, 'readOnly' | 'vault'>> = {}): Promise<AccessKey> {
    const { disk, clock, random } = this.#place
    const accessKeyId = `STRW${base32upper.baseEncode(random(10))}`
    // Letters and digits alone pass through any shell, URL or configuration file.
    const secretAccessKey = base32upper.baseEncode(random(25)).toLowerCase()
    const key = { accessKeyId, secretAccessKey, createdMs: Math.floor(clock.now()), readOnly, vault }
    await replaceFile(disk, `${folder}/${accessKeyId}`, encodeRecord(key))
    return key
  }

  async find(accessKeyId: string): Promise<AccessKey | undefined> {
    if (!idPattern.test(accessKeyId)) return undefined
    const path = `${folder}/${accessKeyId}`
    const file = await this.#place.disk.open(path).catch((error: unknown) => {
      if (systemCodeOf(error) !== 'ENOENT') throw error
    })
    if (!file) return undefined
    try {
      return decodeRecord(accessKeySchema, await file.read(0, maxKeyFileBytes), `the access key file ${path}`)
    } finally {
      await file.close()
    }
  }

  /** Oldest first. */
  async list(): Promise<AccessKey[]> {
    const keys: AccessKey[] = []
    for (const name of await this.#place.disk.list(folder)) {
      const key = await this.find(name)
      if (key) keys.push(key)
    }
    return keys.sort((a, b) => a.createdMs - b.createdMs)
  }

  async remove(accessKeyId: string): Promise<void> {
    const { disk } = this.#place
    if (!idPattern.test(accessKeyId) || !(await disk.list(folder)).includes(accessKeyId)) {
      throw new NotFoundError('there is no such access key. Run `strew gateway key ls` to see them.')
    }
    // A synced rename, since a bare removal can be undone by a power cut.
    const path = `${folder}/${accessKeyId}`
    await disk.publish(path, `${path}.withdrawn`)
    await disk.remove(`${path}.withdrawn`)
  }
}
