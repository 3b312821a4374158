import type { Stream } from '@libp2p/interface'
import { totalLength, utf8 } from '../../../crypto/bytes.ts'
import { InvalidError, messageOf, UnavailableError } from '../../../crypto/errors.ts'
import type { Incoming, Outgoing } from '../../transport.ts'
import { type Allowance, type Claimant, minRequestBytes } from './allowance.ts'
import { encodeFrame, FrameReader, FrameWriter, frameKinds, type Header, type Sending } from './frames.ts'

/** Well under the allowance, so that one frozen device does not hold up its user's others. */
const maxUnsentBytesPerStream = 8 * 2 ** 20

export type Responder = (request: Incoming, signal: AbortSignal) => Promise<Outgoing>

interface Request {
  id: number
  heldBytes: number
  controller: AbortController
  sending?: Sending
}

/** The serving end of one service's stream. */
export class IncomingCalls implements Claimant {
  readonly #stream: Stream
  readonly #respond: Responder
  readonly #allowance: Allowance
  readonly #reader: FrameReader
  readonly #writer: FrameWriter
  readonly #requests = new Map<number, Request>()
  readonly #queued = new Map<Request, Incoming>()
  #arrivingBytes = 0
  #unsentBytes = 0
  #silenced = false

  constructor(stream: Stream, respond: Responder, allowance: Allowance) {
    this.#stream = stream
    this.#respond = respond
    this.#allowance = allowance
    this.#writer = new FrameWriter(stream)
    this.#reader = new FrameReader(stream, {
      admit: (header) => this.#admit(header),
      receive: (header, message) => this.#receive(header, message),
      fail: () => this.silence(),
    })
    stream.addEventListener('close', () => this.silence())
    stream.addEventListener('remoteCloseWrite', () => this.close())
  }

  get busy(): boolean {
    return this.#requests.size > 0
  }

  retry(): void {
    this.#startQueued()
    this.#reader.retry()
  }

  /** Ends every request and answers no more, but leaves the stream open. */
  silence(): void {
    this.#silenced = true
    for (const id of [...this.#requests.keys()]) this.#cancel(id)
    this.#allowance.releaseRequest(this.#arrivingBytes)
    this.#arrivingBytes = 0
    this.#allowance.forget(this)
  }

  close(): void {
    this.silence()
    this.#stream.abort(new UnavailableError('the service has stopped'))
  }

  #admit({ kind, id, headBytes, bodyBytes }: Header): 'keep' | 'skip' | 'wait' {
    if (kind === frameKinds.cancel) this.#cancel(id)
    if (kind === frameKinds.cancel || this.#silenced) return 'skip'
    if (kind !== frameKinds.request) throw new InvalidError(`a frame has kind ${kind}`)
    if (this.#requests.has(id)) throw new InvalidError(`two requests have the ID ${id}`)
    const bytes = Math.max(minRequestBytes, headBytes + bodyBytes)
    const outcome = this.#allowance.holdRequest(this, bytes)
    if (outcome === 'refuse') throw new UnavailableError('the caller has too many streams waiting')
    if (outcome === 'wait') return 'wait'
    this.#arrivingBytes = bytes
    return 'keep'
  }

  #receive({ id }: Header, message: Incoming): void {
    if (this.#silenced) return
    const request = { id, heldBytes: this.#arrivingBytes, controller: new AbortController() }
    this.#arrivingBytes = 0
    this.#requests.set(id, request)
    this.#queued.set(request, message)
    this.#startQueued()
  }

  #cancel(id: number): void {
    const request = this.#requests.get(id)
    if (!request) return
    this.#requests.delete(id)
    if (this.#queued.delete(request)) this.#allowance.releaseRequest(request.heldBytes)
    if (request.sending) this.#writer.withdraw(request.sending)
    else request.controller.abort(new UnavailableError('the caller has gone'))
  }

  #startQueued(): void {
    for (const [request, message] of this.#queued) {
      if (this.#silenced || this.#unsentBytes >= maxUnsentBytesPerStream) return
      if (!this.#allowance.startHandler(this, request)) return
      this.#queued.delete(request)
      void this.#run(request, message)
    }
  }

  async #run(request: Request, message: Incoming): Promise<void> {
    const { id, controller } = request
    let frame: Uint8Array[]
    try {
      frame = encodeFrame(frameKinds.answer, id, await this.#respond(message, controller.signal))
    } catch (error) {
      frame = encodeFrame(frameKinds.failure, id, { head: utf8(messageOf(error).slice(0, 1024)), body: [] })
    }
    this.#allowance.releaseRequest(request.heldBytes)
    this.#allowance.endHandler(request)
    if (controller.signal.aborted) return
    const bytes = Math.max(minRequestBytes, totalLength(frame))
    this.#addUnsent(bytes)
    request.sending = this.#writer.send(frame, () => {
      if (this.#requests.get(id) === request) this.#requests.delete(id)
      this.#addUnsent(-bytes)
      this.#startQueued()
    })
  }

  #addUnsent(bytes: number): void {
    this.#unsentBytes += bytes
    this.#allowance.addUnsent(bytes)
  }
}
