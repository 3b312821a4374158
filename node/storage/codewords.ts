import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { InvalidError, NotFoundError, present } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { type Signed, signedSchema } from '../../crypto/signature.ts'
import { ciphertextHash } from '../../crypto/threshold/formats.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { codewordMethods, codewordRecord } from '../../protocol/keys/protocol.ts'
import type { Capsule, CodewordReceipt } from '../../protocol/log/entry.ts'
import { codewordClaim, signCodewordReceipt } from '../../protocol/log/receipts.ts'
import { isRetained, latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import { isRootKeyProof } from '../../protocol/recovery/protocol.ts'
import { hasStanding, type Views } from './views.ts'

/** Capsules that one writer has offered for the next epoch. They are freed once it opens. */
const maxOffersPerWriter = 64

/** This peer's combinations of capsules' ciphertexts. */
export class Codewords {
  readonly #database: Database
  readonly #views: Views
  readonly #place: PeerSurroundings

  constructor(database: Database, views: Views, place: PeerSurroundings) {
    this.#database = database
    this.#views = views
    this.#place = place
  }

  routes(): Route[] {
    return [
      route(codewordMethods.keep, async (request, { caller }) => {
        const { vault, capsule, ciphertexts } = request
        const mayWrite = hasStanding(caller, 'owner', 'writer')
        const mayRepair = hasStanding(caller, 'owner', 'auditor')
        const claim = codewordClaim(vault, capsule)
        const isLogged = ({ epochs }: VaultState) =>
          epochs.some(
            (epoch) => epoch.capsule.epoch === capsule.epoch && equalBytes(codewordClaim(vault, epoch.capsule), claim),
          )
        // With fewer than all the ciphertexts, an auditor could overwrite every codeword with one of too low a rank.
        const repairs = (view: VaultState) => mayRepair(view) && isLogged(view) && !ciphertexts.includes(null)
        const allowed = (view: VaultState) => (mayWrite(view) || repairs(view)) && view.head.seq >= request.seq
        const state = await this.#views.admit(request, caller, allowed)
        if (capsule.epoch !== latestEpochNumber(state) + 1 && !repairs(state))
          throw new InvalidError('another capsule has opened that epoch')
        const { ciphertextHashes: hashes } = capsule
        const fit = ciphertexts.every((sent, i) => !sent || (hashes[i] && equalBytes(ciphertextHash(sent), hashes[i])))
        if (!fit || ciphertexts.length !== hashes.length)
          throw new InvalidError('the ciphertexts do not match their hashes')
        // Codewords that all lack one ciphertext never open, and no reader could tell that from holders who are away.
        if (state.settings.fanout === state.settings.n && ciphertexts.includes(null))
          throw new InvalidError("each holder gets all of the capsule's ciphertexts")
        const sender = caller.kind === 'client' ? caller.device.user : caller.id
        if (!mayRepair(state)) this.#checkOffers(state, sender)
        const received = ciphertexts.map((sent) => sent ?? undefined)
        return { receipt: await this.#keep(vault, capsule, received, sender) }
      }),

      route(codewordMethods.fetch, async (request, { caller }) => {
        const { capsuleId, proof } = request
        const checks = hasStanding(caller, 'owner', 'auditor')
        const keeps = ({ committee }: VaultState) => caller.kind === 'peer' && committee.servers.includes(caller.id)
        const state = await this.#views.admit(request, caller, (view) => keeps(view) || checks(view))
        const rescues = proof && isRootKeyProof(proof, state.owner, this.#place.transport.self, caller.id)
        return { codeword: this.#load(state.id, capsuleId, rescues ? 0 : (state.epochs[0]?.capsule.epoch ?? 0)) }
      }),
    ]
  }

  #checkOffers(state: VaultState, sender: string): void {
    const sql = 'SELECT count(*) AS n FROM codewords WHERE vault = ? AND epoch > ? AND sender = ?'
    if (
      present(this.#database.get<{ n: number }>(sql, state.id, latestEpochNumber(state), sender)).n < maxOffersPerWriter
    )
      return
    throw new InvalidError(`a writer offers at most ${maxOffersPerWriter} capsules for one epoch`)
  }

  /** Draws this peer's coefficients, and keeps and signs the combination. */
  async #keep(
    vault: VaultId,
    capsule: Capsule,
    ciphertexts: readonly (Uint8Array | undefined)[],
    sender: string,
  ): Promise<CodewordReceipt> {
    const { identity, transport, diskKey, random } = this.#place
    const { makeCodeword } = await import('../../crypto/threshold/codewords.ts')
    const codeword = makeCodeword(ciphertexts, random)
    const signed = codewordRecord.sign(identity, { vault, capsuleId: capsule.id, holder: transport.self, codeword })
    const encrypted = encrypt(diskKey, 'codeword at rest', encodeRecord(signed), random)
    // This peer's view may lack an epoch that is logged. Nobody may weaken its codeword with other or fewer ciphertexts.
    const sql = `INSERT INTO codewords VALUES (?1, ?2, ?3, ?4, ?5, ?6)
      ON CONFLICT DO UPDATE SET codeword = iif(?7, excluded.codeword, codeword) WHERE claim = excluded.claim`
    const isWhole = Number(!ciphertexts.includes(undefined))
    if (
      this.#database.run(
        sql,
        vault,
        capsule.id,
        capsule.epoch,
        codewordClaim(vault, capsule),
        encrypted,
        sender,
        isWhole,
      ) === 0
    )
      throw new InvalidError('the capsule is not new')
    return signCodewordReceipt(identity, vault, capsule)
  }

  #load(vault: VaultId, capsuleId: Uint8Array, firstEpoch: number): Signed {
    const sql = 'SELECT codeword FROM codewords WHERE vault = ? AND capsule = ? AND epoch >= ?'
    const row = this.#database.get<{ codeword: Uint8Array }>(sql, vault, capsuleId, firstEpoch)
    if (!row) throw new NotFoundError('it does not have the codeword')
    return decodeRecord(
      signedSchema,
      decrypt(this.#place.diskKey, 'codeword at rest', row.codeword),
      'a stored codeword',
    )
  }

  vaults(): VaultId[] {
    return this.#database.all<{ vault: VaultId }>('SELECT DISTINCT vault FROM codewords').map(({ vault }) => vault)
  }

  /** The capsules that lost their epoch to another, or whose threshold key was replaced and is not retained. */
  obsolete(state: VaultState): Uint8Array[] {
    const named = new Set(state.epochs.map(({ capsule }) => toHex(capsule.id)))
    const isPast = (epoch: number) =>
      epoch <= latestEpochNumber(state) && !isRetained(state, epoch, this.#place.clock.now())
    return this.#database
      .all<{ capsule: Uint8Array; epoch: number }>('SELECT capsule, epoch FROM codewords WHERE vault = ?', state.id)
      .filter(({ capsule, epoch }) => state.removal?.purged || (isPast(epoch) && !named.has(toHex(capsule))))
      .map(({ capsule }) => capsule)
  }

  free(vault: VaultId, capsuleId: Uint8Array): void {
    this.#database.run('DELETE FROM codewords WHERE vault = ? AND capsule = ?', vault, capsuleId)
  }
}
