import type { Stream } from '@libp2p/interface'
import { concat } from 'uint8arrays/concat'
import { toString as toText } from 'uint8arrays/to-string'
import { equalBytes, utf8 } from '../../../crypto/bytes.ts'
import { InvalidError, messageOf, type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { Incoming, Outgoing } from '../../transport.ts'
import { windowBytes } from '../libp2p/muxer.ts'
import { printable } from '../reasons.ts'
import {
  encodeFrame,
  FrameReader,
  FrameWriter,
  frameKinds,
  type Header,
  noMessage,
  type Sending,
  sizeOf,
} from './frames.ts'

/** Past these, calls wait here. They are below what a server holds for one caller, so a cancellation gets through. */
export const maxOpenCalls = 256
const maxOpenRequestBytes = 16 * 2 ** 20
const maxWaitingCalls = 65_536

export function protocolOf(service: string): string {
  if (!/^[a-z0-9-]{1,64}$/.test(service)) throw new InvalidError(`"${service}" is not the name of a service`)
  return `/strew/${service}/1`
}

/** Both sides of a successful multistream-select say the same, so requests can follow without waiting for the echo. */
function negotiationOf(protocol: string): Uint8Array {
  const lines = ['/multistream/1.0.0\n', `${protocol}\n`].map(utf8)
  return concat(lines.flatMap((line) => [Uint8Array.of(line.length), line]))
}

interface Call {
  id: number
  request: Outgoing
  bytes: number
  sending?: Sending
  finish(outcome: { answer: Incoming } | { error: unknown }): void
}

/** The calling end of one service's stream. */
export class OutgoingCalls {
  readonly #stream: Stream
  readonly #writer: FrameWriter
  readonly #waiting = new Set<Call>()
  readonly #open = new Map<number, Call>()
  #openBytes = 0
  #lastId = 0
  #failure: StrewError | undefined

  /** `whyClosed` gives the error for calls that the stream's end cuts short. */
  constructor(stream: Stream, service: string, whyClosed: () => StrewError) {
    this.#stream = stream
    stream.protocol = protocolOf(service)
    const negotiation = negotiationOf(stream.protocol)
    // Until the other side has a handler on the stream, it takes data without backpressure.
    this.#writer = new FrameWriter(stream, windowBytes / 2)
    this.#writer.send([negotiation])
    const check = (start: Uint8Array) => {
      if (!equalBytes(start, negotiation.subarray(0, start.length))) {
        this.fail(new UnavailableError(`it does not serve ${stream.protocol}`))
      } else if (start.length === negotiation.length) this.#writer.release()
    }
    new FrameReader(
      stream,
      {
        admit: (header) => this.#admit(header),
        receive: (header, message) => this.#receive(header, message),
        fail: (error) => this.fail(new UnavailableError(`its answer is malformed: ${messageOf(error)}`)),
      },
      { length: negotiation.length, check },
    )
    stream.addEventListener('close', () => this.fail(whyClosed()))
    stream.addEventListener('remoteCloseWrite', () => this.fail(whyClosed()))
  }

  get usable(): boolean {
    return !this.#failure
  }

  get busy(): boolean {
    return this.#open.size > 0
  }

  call(request: Outgoing, signal: AbortSignal): Promise<Incoming> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      if (this.#failure) throw this.#failure
      if (this.#waiting.size >= maxWaitingCalls) throw new UnavailableError(`${maxWaitingCalls} calls wait for it`)
      const cancel = () => {
        if (call.sending && !this.#writer.withdraw(call.sending)) {
          this.#writer.send(encodeFrame(frameKinds.cancel, call.id, noMessage))
        }
        call.finish({ error: signal.reason })
      }
      this.#lastId = (this.#lastId + 1) % 2 ** 32
      const call: Call = {
        id: this.#lastId,
        request,
        bytes: sizeOf(request),
        finish: (outcome) => {
          signal.removeEventListener('abort', cancel)
          this.#waiting.delete(call)
          if (this.#open.delete(call.id)) this.#openBytes -= call.bytes
          if ('answer' in outcome) resolve(outcome.answer)
          else reject(outcome.error)
          this.#sendWaiting()
        },
      }
      signal.addEventListener('abort', cancel, { once: true })
      this.#waiting.add(call)
      this.#sendWaiting()
    })
  }

  fail(error: StrewError): void {
    if (this.#failure) return
    this.#failure = error
    for (const call of [...this.#open.values(), ...this.#waiting]) call.finish({ error })
    this.#stream.abort(error)
  }

  #sendWaiting(): void {
    for (const call of this.#waiting) {
      if (this.#failure || this.#open.size >= maxOpenCalls) return
      if (this.#open.size > 0 && this.#openBytes + call.bytes > maxOpenRequestBytes) return
      this.#waiting.delete(call)
      this.#open.set(call.id, call)
      this.#openBytes += call.bytes
      call.sending = this.#writer.send(encodeFrame(frameKinds.request, call.id, call.request))
      call.request = noMessage
    }
  }

  #admit({ kind, id }: Header): 'keep' | 'skip' {
    if (kind !== frameKinds.answer && kind !== frameKinds.failure) throw new InvalidError(`a frame has kind ${kind}`)
    return this.#open.has(id) ? 'keep' : 'skip'
  }

  #receive({ kind, id }: Header, answer: Incoming): void {
    const call = this.#open.get(id)
    if (kind === frameKinds.answer) call?.finish({ answer })
    else call?.finish({ error: new UnavailableError(printable(toText(answer.head.subarray(0, 1024)))) })
  }
}
