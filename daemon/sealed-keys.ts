import { concat } from 'uint8arrays/concat'
import { equalBytes } from '../crypto/bytes.ts'
import { DeniedError } from '../crypto/errors.ts'
import { deriveKey } from '../crypto/hash.ts'
import type { Random } from '../crypto/random.ts'
import { SigningKey } from '../crypto/signature.ts'
import type { PeerFolder } from '../network/authority/peer-folder.ts'
import type { Policy } from '../network/membership/policy.ts'
import type { Tpm } from '../platform/tpm/tpm.ts'

const seedBytes = 32

/**
 * A peer's keys, and the secret behind them that its TPM seals: a seed, and the authority's public key. The second is
 * there so that whoever can edit the disk cannot make an honest daemon serve the data to a network of their own.
 */
export class SealedKeys {
  readonly identity: SigningKey
  readonly diskKey: Uint8Array
  readonly #secret: Uint8Array
  #era: number | undefined

  private constructor(secret: Uint8Array, era?: number) {
    const seed = secret.subarray(0, seedBytes)
    this.identity = new SigningKey(deriveKey(seed, 'peer identity'))
    this.diskKey = deriveKey(seed, 'peer disk key')
    this.#secret = secret
    this.#era = era
  }

  static draw(authorityKey: Uint8Array, random: Random): SealedKeys {
    return new SealedKeys(concat([random(seedBytes), authorityKey]))
  }

  static async unseal(tpm: Tpm, sealed: Uint8Array, policy: Policy, authorityKey: Uint8Array): Promise<SealedKeys> {
    const { secret, era } = await tpm.unseal(sealed, policy.states)
    if (!equalBytes(secret.subarray(seedBytes), authorityKey)) {
      throw new DeniedError('the keys in this folder were sealed for the network of another authority')
    }
    return new SealedKeys(secret, era)
  }

  /** That of the seal on disk. Undefined before there is one. */
  get era(): number | undefined {
    return this.#era
  }

  /** Seals under the policy's era unless that is done, which ends every older seal. Says whether it did. */
  async sealUnder({ approvalKey, generation: era }: Policy, tpm: Tpm, folder: PeerFolder): Promise<boolean> {
    const terms = { approvalKey, era }
    if (this.#era === undefined) await folder.saveSeal(await tpm.seal(this.#secret, terms))
    else if (this.#era < era) await tpm.reseal(this.#secret, terms, (sealed) => folder.saveSeal(sealed))
    else return false
    this.#era = era
    return true
  }
}
