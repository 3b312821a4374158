import * as z from 'zod'
import { equalBytes, fromHex, toHex } from '../../crypto/bytes.ts'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { DamagedError, NotFoundError, StrewError, systemCodeOf } from '../../crypto/errors.ts'
import { type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import { decodeRecord, digest, encodeRecord } from '../../crypto/record.ts'
import { signedSchema } from '../../crypto/signature.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { codewordRecord } from '../../protocol/keys/protocol.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import { codewordClaim } from '../../protocol/log/receipts.ts'
import { incomingFolder } from './piece-file.ts'

const folder = 'codewords'
const fileName = /^(\d{1,15})\.([0-9a-f]{64})$/
const maxFileBytes = 8192

export interface CodewordName {
  vault: VaultId
  epoch: number
  capsuleId: Uint8Array
}

/** `claim` is what this peer's receipt signed, and `sender` the user or auditor who brought the ciphertexts. */
const keptSchema = z.object({ claim: digest, sender: z.string(), codeword: signedSchema })
export type KeptCodeword = z.infer<typeof keptSchema>

const pathOf = ({ vault, epoch, capsuleId }: CodewordName) => `${folder}/${vault}/${epoch}.${toHex(capsuleId)}`

/** Each codeword is a file that says all about itself, so that it needs no database. */
export class CodewordFiles {
  readonly #place: Pick<PeerSurroundings, 'disk' | 'diskKey' | 'random'>

  constructor(place: Pick<PeerSurroundings, 'disk' | 'diskKey' | 'random'>) {
    this.#place = place
  }

  async vaults(): Promise<VaultId[]> {
    const vaults: VaultId[] = []
    for (const name of await this.#place.disk.list(folder)) {
      const vault = vaultIdSchema.safeParse(name).data
      if (vault && (await this.list(vault)).length > 0) vaults.push(vault)
    }
    return vaults
  }

  async list(vault: VaultId): Promise<CodewordName[]> {
    return (await this.#place.disk.list(`${folder}/${vault}`)).flatMap((file) => {
      const [, epoch, id] = fileName.exec(file) ?? []
      return id ? { vault, epoch: Number(epoch), capsuleId: fromHex(id) } : []
    })
  }

  async find(vault: VaultId, capsuleId: Uint8Array): Promise<CodewordName | undefined> {
    return (await this.list(vault)).find((name) => equalBytes(name.capsuleId, capsuleId))
  }

  async read(name: CodewordName): Promise<KeptCodeword> {
    const { disk, diskKey } = this.#place
    try {
      const file = await disk.open(pathOf(name))
      const bytes = await file.read(0, maxFileBytes).finally(() => file.close())
      return decodeRecord(keptSchema, decrypt(diskKey, `codeword file ${pathOf(name)}`, bytes), 'a stored codeword')
    } catch (error) {
      if (systemCodeOf(error) === 'ENOENT') throw new NotFoundError('it does not have the codeword')
      if (systemCodeOf(error) === 'EIO' || error instanceof DamagedError)
        throw new DamagedError('its codeword is damaged on its disk')
      throw error
    }
  }

  /** As `read`, with the flaw in place of an error. */
  inspect(name: CodewordName): Promise<KeptCodeword | 'lost' | 'damaged'> {
    return this.read(name).catch((error: unknown) => {
      if (error instanceof NotFoundError) return 'lost'
      if (error instanceof DamagedError) return 'damaged'
      throw error
    })
  }

  /** Returns once the codeword would survive a power cut. */
  async write(name: CodewordName, kept: KeptCodeword): Promise<void> {
    const { disk, diskKey, random } = this.#place
    const path = `${incomingFolder}/${toHex(random(12))}`
    const file = await disk.create(path)
    try {
      await file.write(0, [encrypt(diskKey, `codeword file ${pathOf(name)}`, encodeRecord(kept), random)])
      await file.sync()
      await disk.publish(path, pathOf(name))
    } finally {
      await file.close()
      await disk.remove(path)
    }
  }

  remove(name: CodewordName): Promise<void> {
    return this.#place.disk.remove(pathOf(name))
  }

  /** Format 1 kept codewords in the database. A row goes only once its file is on the disk, or if it is damaged. */
  async takeFrom(database: Database, ledger: Ledger): Promise<void> {
    type Row = { id: number; epoch: number; claim: Uint8Array; codeword: Uint8Array; sender: string }
    const rows = database.all<Row>('SELECT rowid AS id, epoch + 0.0 AS epoch, claim, codeword, sender FROM codewords')
    for (const row of rows) {
      const codeword = this.#openRow(row.codeword)
      if (!codeword) continue
      // The record and the log are authenticated, and the rest of the row is not.
      const { vault, capsuleId } = codewordRecord.peek(codeword)
      const logged = ledger.state(vault)?.epochs.find(({ capsule }) => equalBytes(capsule.id, capsuleId))?.capsule
      const name = { vault, capsuleId, epoch: logged?.epoch ?? row.epoch }
      const kept = { claim: logged ? codewordClaim(vault, logged) : row.claim, sender: row.sender, codeword }
      if (typeof (await this.inspect(name)) === 'string') await this.write(name, kept)
    }
    if (rows.length > 0) database.run('DELETE FROM codewords')
  }

  #openRow(encrypted: Uint8Array) {
    try {
      return decodeRecord(signedSchema, decrypt(this.#place.diskKey, 'codeword at rest', encrypted), 'a codeword')
    } catch (error) {
      if (error instanceof StrewError) return undefined
      throw error
    }
  }
}
