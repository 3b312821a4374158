import { DamagedError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import { fetchAll, recoverCapsule } from '../audit/codeword-audit.ts'
import { codewordMethods } from '../keys/protocol.ts'
import type { ActionOf, CodewordReceipt } from '../log/entry.ts'
import { addressOf } from '../log/protocol.ts'
import { isCodewordReceipt } from '../log/receipts.ts'
import type { Epoch } from '../log/state.ts'
import { SourcesFailed } from '../pieces/windows.ts'
import type { Need, Pass } from './pass.ts'
import type { Builder } from './remedies.ts'

/** Recovers a capsule's ciphertexts once, and has each new holder check them against the log and combine them. */
export class CodewordBuilder implements Builder {
  readonly #pass: Pass
  readonly #epoch: Epoch
  readonly #drop: PeerId[] = []
  readonly #add: CodewordReceipt[] = []
  #ciphertexts: Promise<Uint8Array[]> | undefined

  constructor(pass: Pass, epoch: Epoch) {
    this.#pass = pass
    this.#epoch = epoch
  }

  get action(): ActionOf<'moveCodewords'> {
    return { type: 'moveCodewords', epoch: this.#epoch.capsule.epoch, drop: this.#drop, add: this.#add }
  }

  async #recover(): Promise<Uint8Array[]> {
    const { capsule, holders } = this.#epoch
    const sound = holders.filter((peer) => this.#pass.isSound(capsule.epoch, peer))
    const { fetched } = await fetchAll(this.#pass.verifier, this.#epoch, sound)
    const recovered = await recoverCapsule(this.#epoch, fetched)
    if (!recovered) throw new SourcesFailed(`the ${fetched.length} codewords that came do not give the capsule`)
    return recovered.ciphertexts
  }

  async #offer(peer: PeerId, signal: AbortSignal): Promise<CodewordReceipt> {
    const { place, log } = this.#pass.verifier
    const { capsule } = this.#epoch
    this.#ciphertexts ??= this.#recover()
    const request = { ...addressOf(log.state), capsule, ciphertexts: await this.#ciphertexts }
    const { receipt } = await call(place, peer, codewordMethods.keep, request, { signal })
    if (receipt.peer !== peer || !isCodewordReceipt(receipt, log.vault, capsule))
      throw new DamagedError('it gave no valid receipt')
    return receipt
  }

  async mend(_: Need, peer: PeerId, signal: AbortSignal): Promise<void> {
    await this.#offer(peer, signal)
  }

  async move({ peer: from }: Need, to: PeerId, signal: AbortSignal): Promise<void> {
    this.#add.push(await this.#offer(to, signal))
    if (from) this.#drop.push(from)
  }
}
