import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { ciphertextHash } from '../../crypto/threshold/formats.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { forEach, Turns } from '../../platform/turns.ts'
import type { FlawedCodeword } from '../../protocol/audit/protocol.ts'
import { codewordMethods, codewordRecord } from '../../protocol/keys/protocol.ts'
import type { Capsule, CodewordReceipt } from '../../protocol/log/entry.ts'
import { codewordClaim, signCodewordReceipt } from '../../protocol/log/receipts.ts'
import { isRetained, latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import { isRootKeyProof } from '../../protocol/recovery/protocol.ts'
import type { CodewordFiles, CodewordName } from './codeword-files.ts'
import { hasStanding, type Views } from './views.ts'

/** Capsules that one writer has offered for the next epoch. They are freed once it opens. */
const maxOffersPerWriter = 64
const filesAtOnce = 16

/** This peer's combinations of capsules' ciphertexts. */
export class Codewords {
  readonly #files: CodewordFiles
  readonly #turns = new Turns<VaultId>()
  readonly #views: Views
  readonly #place: PeerSurroundings

  constructor(files: CodewordFiles, views: Views, place: PeerSurroundings) {
    this.#files = files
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
        const received = ciphertexts.map((sent) => sent ?? undefined)
        return this.#turns.take(vault, async () => {
          if (!mayRepair(state)) await this.#checkOffers(state, sender)
          return { receipt: await this.#keep(vault, capsule, received, sender) }
        })
      }),

      route(codewordMethods.fetch, async (request, { caller }) => {
        const { capsuleId, proof } = request
        const checks = hasStanding(caller, 'owner', 'auditor')
        const keeps = ({ committee }: VaultState) => caller.kind === 'peer' && committee.servers.includes(caller.id)
        const state = await this.#views.admit(request, caller, (view) => keeps(view) || checks(view))
        const rescues = proof && isRootKeyProof(proof, state.owner, this.#place.transport.self, caller.id)
        const name = await this.#files.find(state.id, capsuleId)
        const firstEpoch = rescues ? 0 : (state.epochs[0]?.capsule.epoch ?? 0)
        if (!name || name.epoch < firstEpoch) throw new NotFoundError('it does not have the codeword')
        return { codeword: (await this.#files.read(name)).codeword }
      }),
    ]
  }

  async #checkOffers(state: VaultState, sender: string): Promise<void> {
    const offers = (await this.#files.list(state.id)).filter(({ epoch }) => epoch > latestEpochNumber(state))
    if (offers.length < maxOffersPerWriter) return
    let own = 0
    await forEach(offers, filesAtOnce, async (name) => {
      const kept = await this.#files.inspect(name)
      if (typeof kept !== 'string' && kept.sender === sender) own++
    })
    if (own < maxOffersPerWriter) return
    throw new InvalidError(`a writer offers at most ${maxOffersPerWriter} capsules for one epoch`)
  }

  /** Draws this peer's coefficients, and keeps and signs the combination. */
  async #keep(
    vault: VaultId,
    capsule: Capsule,
    ciphertexts: readonly (Uint8Array | undefined)[],
    sender: string,
  ): Promise<CodewordReceipt> {
    const { identity, transport, random } = this.#place
    const { makeCodeword } = await import('../../crypto/threshold/codewords.ts')
    const made = { vault, capsuleId: capsule.id, holder: transport.self, codeword: makeCodeword(ciphertexts, random) }
    const claim = codewordClaim(vault, capsule)
    const name = (await this.#files.find(vault, capsule.id)) ?? { vault, epoch: capsule.epoch, capsuleId: capsule.id }
    const before = await this.#files.inspect(name)
    // This peer's view may lack an epoch that is logged. Nobody may weaken its codeword with other or fewer ciphertexts.
    if (name.epoch !== capsule.epoch || (typeof before !== 'string' && !equalBytes(before.claim, claim)))
      throw new InvalidError('the capsule is not new')
    if (typeof before === 'string' || !ciphertexts.includes(undefined))
      await this.#files.write(name, { claim, sender, codeword: codewordRecord.sign(identity, made) })
    return signCodewordReceipt(identity, vault, capsule)
  }

  vaults(): Promise<VaultId[]> {
    return this.#files.vaults()
  }

  /** The epochs whose codeword the log gives this peer, and which it cannot give. */
  async flawed({ id: vault, epochs, removal }: VaultState): Promise<FlawedCodeword[]> {
    const own = epochs.filter(({ holders }) => !removal?.purged && holders.includes(this.#place.transport.self))
    const flawed: FlawedCodeword[] = []
    await forEach(own, filesAtOnce, async ({ capsule: { epoch, id } }) => {
      const kept = await this.#files.inspect({ vault, epoch, capsuleId: id })
      if (typeof kept === 'string') flawed.push({ epoch, flaw: kept })
    })
    return flawed
  }

  /** The capsules that lost their epoch to another, or whose threshold key was replaced and is not retained. */
  async obsolete(state: VaultState): Promise<CodewordName[]> {
    const named = new Set(state.epochs.map(({ capsule }) => toHex(capsule.id)))
    const isPast = (epoch: number) =>
      epoch <= latestEpochNumber(state) && !isRetained(state, epoch, this.#place.clock.now())
    return (await this.#files.list(state.id)).filter(
      ({ capsuleId, epoch }) => state.removal?.purged || (isPast(epoch) && !named.has(toHex(capsuleId))),
    )
  }

  free(name: CodewordName): Promise<void> {
    return this.#files.remove(name)
  }
}
