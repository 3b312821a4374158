import type { MessageStream, StreamMessageEvent } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { concat } from 'uint8arrays/concat'
import { InvalidError, UnavailableError } from '../../../crypto/errors.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { orAbort } from '../waiting.ts'

const lengthBytes = 4
/** A policy and evidence of the greatest size, one behind the other. */
const maxBufferedBytes = 20 * 2 ** 20
/** Enough for papers and a small policy. What goes beyond it comes from a budget that all unproven hosts share. */
const freeBytes = 64 * 1024

export interface Budget {
  leftBytes: number
}

/** Messages behind their length, on a connection between Noise and the muxer. */
export class Wire {
  readonly #stream: MessageStream
  readonly #signal: AbortSignal
  readonly #buffer = new Uint8ArrayList()
  #budget: Budget | undefined
  #borrowedBytes = 0
  #changed = Promise.withResolvers<void>()
  #failure: Error | undefined

  constructor(stream: MessageStream, budget: Budget, signal: AbortSignal) {
    this.#stream = stream
    this.#budget = budget
    this.#signal = signal
    stream.addEventListener('message', this.#onMessage)
    stream.addEventListener('close', this.#onClose)
    if (stream.status !== 'open') queueMicrotask(this.#onClose)
  }

  readonly #onMessage = ({ data }: StreamMessageEvent) => {
    this.#buffer.append(data)
    this.#borrow()
    if (this.#buffer.length > maxBufferedBytes || (this.#borrowedBytes > 0 && (this.#budget?.leftBytes ?? 0) < 0)) {
      this.#failure = new UnavailableError('it sent more than there is room for before its papers are checked')
      this.#stream.abort(this.#failure)
    }
    this.#changed.resolve()
  }

  readonly #onClose = () => {
    this.#failure ??= new UnavailableError('connection closed during the handshake')
    this.#changed.resolve()
  }

  #borrow(bytes = Math.max(0, this.#buffer.length - freeBytes)): void {
    if (!this.#budget) return
    this.#budget.leftBytes -= bytes - this.#borrowedBytes
    this.#borrowedBytes = bytes
  }

  /** The other side's papers are in order, so it no longer draws on the shared budget. */
  trust(): void {
    this.#borrow(0)
    this.#budget = undefined
  }

  /** A closed connection is reported by the next `read`, after any verdict that came before the end. */
  write(message: Uint8Array): void {
    const length = Buffer.alloc(lengthBytes)
    length.writeUInt32BE(message.length)
    if (this.#stream.status === 'open') this.#stream.send(concat([length, message]))
  }

  async read(maxBytes: number): Promise<Uint8Array> {
    await this.#fill(lengthBytes)
    const length = this.#buffer.getUint32(0)
    if (length > maxBytes) throw new InvalidError(`a handshake message is over ${formatSize(maxBytes)}`)
    await this.#fill(lengthBytes + length)
    const message = this.#buffer.slice(lengthBytes, lengthBytes + length)
    this.#buffer.consume(lengthBytes + length)
    this.#borrow()
    return message
  }

  async #fill(length: number): Promise<void> {
    while (this.#buffer.length < length) {
      if (this.#failure) throw this.#failure
      this.#changed = Promise.withResolvers()
      await orAbort(this.#changed.promise, this.#signal)
    }
  }

  /** Gives back what has arrived for the muxer. */
  release(): void {
    this.trust()
    this.#stream.removeEventListener('message', this.#onMessage)
    this.#stream.removeEventListener('close', this.#onClose)
    if (this.#stream.status === 'open' && this.#buffer.length > 0) this.#stream.unshift(this.#buffer)
  }
}
