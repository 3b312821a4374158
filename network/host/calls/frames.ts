import type { Stream, StreamMessageEvent } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { concat } from 'uint8arrays/concat'
import { free, totalLength } from '../../../crypto/bytes.ts'
import { InvalidError } from '../../../crypto/errors.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { type Incoming, maxBodyBytes, maxHeadBytes, type Outgoing } from '../../transport.ts'

export const frameKinds = { request: 1, answer: 2, cancel: 3, failure: 4 } as const
const headerBytes = 13
/** With yamux's header of 12 bytes, a slice fills four Noise messages exactly. */
const sliceBytes = 4 * 65_519 - 12
/** Each part costs a call to the cipher, so short frames are joined into one. */
const maxJoinedBytes = 16 * 1024

export const noMessage: Outgoing = { head: new Uint8Array(0), body: [] }

export interface Header {
  kind: number
  id: number
  headBytes: number
  bodyBytes: number
}

function checkSizes(headBytes: number, bodyBytes: number): void {
  if (headBytes > maxHeadBytes) throw new InvalidError(`a message's head is over ${formatSize(maxHeadBytes)}`)
  if (bodyBytes > maxBodyBytes) throw new InvalidError(`a message's body is over ${formatSize(maxBodyBytes)}`)
}

/** Throws InvalidError for a message that is too long to send. */
export function sizeOf({ head, body }: Outgoing): number {
  const bodyBytes = totalLength(body)
  checkSizes(head.length, bodyBytes)
  return head.length + bodyBytes
}

export function encodeFrame(kind: number, id: number, message: Outgoing): Uint8Array[] {
  const size = sizeOf(message)
  const header = Buffer.allocUnsafe(headerBytes)
  header.writeUInt8(kind, 0)
  header.writeUInt32BE(id, 1)
  header.writeUInt32BE(message.head.length, 5)
  header.writeUInt32BE(size - message.head.length, 9)
  const parts = [header, message.head, ...message.body].filter((part) => part.length > 0)
  return size <= maxJoinedBytes ? [concat(parts)] : parts
}

function decodeHeader(bytes: Buffer): Header {
  const [headBytes, bodyBytes] = [bytes.readUInt32BE(5), bytes.readUInt32BE(9)]
  checkSizes(headBytes, bodyBytes)
  return { kind: bytes.readUInt8(0), id: bytes.readUInt32BE(1), headBytes, bodyBytes }
}

export interface FrameSink {
  /** Decides a frame's fate before anything is allocated for it. After 'wait' it is asked again on `retry()`. */
  admit(header: Header): 'keep' | 'skip' | 'wait'
  receive(header: Header, message: Incoming): void
  /** The stream broke the rules, and has been reset. */
  fail(error: unknown): void
}

interface Filling {
  /** Undefined for bytes that are dropped. */
  target: Buffer | undefined
  length: number
  filled: number
}

type Steps = Generator<Filling | 'wait', never, void>

/** Cuts a stream into frames. Each byte is copied once, from the part that it was decrypted into to its message. */
export class FrameReader {
  readonly #stream: Stream
  readonly #sink: FrameSink
  readonly #steps: Steps
  readonly #unread: Uint8Array[] = []
  #step: Filling | 'wait' = 'wait'
  #busy = false
  #failed = false

  /** `preamble` is checked, by a function that throws, as far as it has arrived. */
  constructor(stream: Stream, sink: FrameSink, preamble?: { length: number; check(start: Uint8Array): void }) {
    this.#stream = stream
    this.#sink = sink
    this.#steps = this.#frames(preamble)
    stream.addEventListener('message', ({ data }: StreamMessageEvent) => {
      for (const part of data instanceof Uint8Array ? [data] : data) this.#unread.push(part)
      this.retry()
    })
  }

  *#frames(preamble?: { length: number; check(start: Uint8Array): void }): Steps {
    const start = Buffer.alloc(preamble?.length ?? 0)
    for (let at = 0; at < start.length; at++) {
      yield { target: start.subarray(at), length: 1, filled: 0 }
      preamble?.check(start.subarray(0, at + 1))
    }
    const bytes = Buffer.alloc(headerBytes)
    for (;;) {
      yield { target: bytes, length: headerBytes, filled: 0 }
      const header = decodeHeader(bytes)
      let fate = this.#sink.admit(header)
      for (; fate === 'wait'; fate = this.#sink.admit(header)) yield 'wait'
      if (fate === 'skip') {
        yield { target: undefined, length: header.headBytes + header.bodyBytes, filled: 0 }
        continue
      }
      const [head, body] = [Buffer.allocUnsafe(header.headBytes), Buffer.allocUnsafe(header.bodyBytes)]
      yield { target: head, length: head.length, filled: 0 }
      yield { target: body, length: body.length, filled: 0 }
      this.#sink.receive(header, { head, body })
    }
  }

  retry(): void {
    if (this.#busy || this.#failed) return
    this.#busy = true
    try {
      // yamux's `resume` delivers what it held and then reopens the window, even if told to pause meanwhile.
      while (this.#advance() && this.#stream.readStatus === 'paused') this.#stream.resume()
      if (this.#step === 'wait' && this.#stream.readStatus === 'readable') this.#stream.pause()
    } catch (error) {
      this.#failed = true
      this.#sink.fail(error)
      this.#stream.abort(new Error('the stream broke the rules', { cause: error }))
    } finally {
      this.#busy = false
    }
  }

  /** Uses up what has arrived, unless a frame has to wait. */
  #advance(): boolean {
    do {
      if (this.#step !== 'wait' && !this.#fill(this.#step)) return true
      this.#step = this.#steps.next().value
    } while (this.#step !== 'wait')
    return false
  }

  #fill(step: Filling): boolean {
    while (step.filled < step.length) {
      const part = this.#unread.shift()
      if (!part) return false
      const taken = Math.min(part.length, step.length - step.filled)
      step.target?.set(taken < part.length ? part.subarray(0, taken) : part, step.filled)
      step.filled += taken
      if (taken < part.length) this.#unread.unshift(part.subarray(taken))
      // Only a whole buffer is known to hold nothing of another stream's.
      else if (taken === part.buffer.byteLength) free([part])
    }
    return true
  }
}

export interface Sending {
  rest: Uint8ArrayList
  /** Called once the stream has taken the last byte, or the frame was withdrawn. */
  done(): void
  begun: boolean
}

/** Feeds frames to a stream no faster than it sends them, so that frames not yet begun can be withdrawn. */
export class FrameWriter {
  readonly #stream: Stream
  readonly #queue = new Set<Sending>()
  #creditBytes: number
  #scheduled = false

  /** At most `creditBytes` are sent before `release()`. */
  constructor(stream: Stream, creditBytes = Infinity) {
    this.#stream = stream
    this.#creditBytes = creditBytes
    // The stream's own `onDrain()` keeps a resolved promise, so it would wait only the first time.
    stream.addEventListener('drain', () => this.#schedule())
    stream.addEventListener('idle', () => this.#schedule())
    stream.addEventListener('close', () => this.#schedule())
  }

  release(): void {
    this.#creditBytes = Infinity
    this.#schedule()
  }

  send(parts: Uint8Array[], done: () => void = () => {}): Sending {
    const sending = { rest: Uint8ArrayList.fromUint8Arrays(parts), done, begun: false }
    this.#queue.add(sending)
    this.#schedule()
    return sending
  }

  /** False when some of the frame has gone already, and so the rest must follow. */
  withdraw(sending: Sending): boolean {
    if (sending.begun) return false
    if (this.#queue.delete(sending)) sending.done()
    return true
  }

  #schedule(): void {
    if (this.#scheduled || this.#queue.size === 0) return
    this.#scheduled = true
    queueMicrotask(() => {
      this.#scheduled = false
      try {
        this.#pump()
      } catch (error) {
        this.#stream.abort(new Error('the stream could not be written', { cause: error }))
      }
    })
  }

  #pump(): void {
    const stream = this.#stream
    for (const sending of this.#queue) {
      const { rest } = sending
      while (rest.length > 0 && stream.writeStatus === 'writable') {
        if (stream.writableNeedsDrain || stream.writeBufferLength > 0 || this.#creditBytes <= 0) return
        const slice = rest.sublist(0, Math.min(sliceBytes, rest.length))
        rest.consume(slice.length)
        this.#creditBytes -= slice.length
        sending.begun = true
        stream.send(slice)
      }
      this.#queue.delete(sending)
      sending.done()
    }
  }
}
