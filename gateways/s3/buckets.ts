import { kindOf } from '../../crypto/errors.ts'
import type { Client, Vault } from '../../owner-client/index.ts'
import type { AccessKey } from './access-keys.ts'
import { S3Error } from './errors.ts'

const isWithin = ({ vault }: AccessKey, bucket: string) => !vault || [vault.name, vault.id].includes(bucket)

export const isRemoved = ({ info }: Vault) => info.purgeAtMs !== undefined

/** Finds the vault behind a bucket's name, for one access key. */
export class Buckets {
  readonly #client: Client
  /** The user's own vaults, which keep their names until they are removed. */
  readonly #own = new Map<string, Vault>()

  constructor(client: Client) {
    this.#client = client
  }

  /** With no traffic where it can. The vault may have been removed since: then a write to it fails. */
  async known(access: AccessKey, bucket: string): Promise<Vault> {
    if (!isWithin(access, bucket)) throw new S3Error('AccessDenied', 'This access key is limited to another bucket.')
    const label = access.vault?.id ?? bucket
    const own = this.#own.get(label)
    if (own && !isRemoved(own)) return own
    this.#own.delete(label)
    const vault = await this.#client.vault(label).catch((error: unknown) => {
      if (kindOf(error) !== 'not-found') throw error
      throw new S3Error('NoSuchBucket', 'The specified bucket does not exist.', { BucketName: bucket })
    })
    if (vault.info.role === 'owner') this.#own.set(label, vault)
    return vault
  }

  /** With its catalog up to every write that was acknowledged before the call, by anyone. */
  async current(access: AccessKey, bucket: string): Promise<Vault> {
    const vault = await this.known(access, bucket)
    const failure = await vault.sync().then(
      () => undefined,
      (error: unknown) => ({ error }),
    )
    // Another vault may have the name by now.
    if (isRemoved(vault)) return this.current(access, bucket)
    if (failure) throw failure.error
    return vault
  }
}
