import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { Libp2p, Stream } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import { type LengthPrefixedStream, lpStream } from '@libp2p/utils'
import { createLibp2p } from 'libp2p'
import { concat } from 'uint8arrays/concat'
import * as z from 'zod'
import { errorKinds, errorOfKind, kindOf, messageOf, StrewError, UnavailableError } from '../../crypto/errors.ts'
import { decodeRecord, encodeRecord, validate } from '../../crypto/record.ts'
import type { SigningKey } from '../../crypto/signature.ts'

export const authorityProtocol = '/strew/authority/1'
/** Long enough for a slow TPM to derive an RSA endorsement key in the middle of an enrolment. */
export const conversationMs = 120_000

const maxConnections = 256
const maxReasonLength = 2000
const lengthPrefixBytes = 8

/** Noise and nothing more: the authority's callers have no certificate yet, and it has no TPM to quote. */
export function createPlainHost(identity: SigningKey, listen: readonly string[] = []): Promise<Libp2p> {
  return createLibp2p({
    start: false,
    privateKey: privateKeyFromRaw(concat([identity.exportSeed(), identity.publicKey])),
    addresses: { listen: [...listen] },
    transports: [tcp({ maxConnections })],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux({ maxInboundStreams: 4 })],
    connectionMonitor: { enabled: false },
    connectionManager: { maxConnections, inboundConnectionThreshold: 64, maxIncomingPendingConnections: 64 },
  })
}

const turnSchema = z.union([
  z.object({ error: z.object({ kind: z.enum(errorKinds), message: z.string().max(maxReasonLength) }) }),
  z.object({ value: z.unknown() }),
])

/** Records in turn on one stream. Either side may answer with an error, which `hear` throws at the other. */
export class Conversation {
  readonly #signal: AbortSignal
  #frames: LengthPrefixedStream<Stream>

  constructor(stream: Stream, maxBytes: number, signal: AbortSignal) {
    this.#signal = signal
    this.#frames = Conversation.#framed(stream, maxBytes)
  }

  static #framed(stream: Stream, maxBytes: number): LengthPrefixedStream<Stream> {
    return lpStream(stream, { maxDataLength: maxBytes, maxBufferSize: maxBytes + lengthPrefixBytes })
  }

  /** Raises the limit on what is heard, once the other side has earned it. */
  allow(maxBytes: number): void {
    this.#frames = Conversation.#framed(this.#frames.unwrap(), maxBytes)
  }

  async #carry<T>(transfer: Promise<T>): Promise<T> {
    try {
      return await transfer
    } catch (error) {
      this.#signal.throwIfAborted()
      throw new UnavailableError(`the connection broke: ${messageOf(error)}`)
    }
  }

  say(value: unknown): Promise<void> {
    return this.#carry(this.#frames.write(encodeRecord({ value }), { signal: this.#signal }))
  }

  /** An error that was not raised on purpose may name a path, so the caller is not told its text. */
  refuse(error: unknown): Promise<void> {
    const message = error instanceof StrewError ? error.message : 'the authority failed. Its log has the reason.'
    const refusal = encodeRecord({ error: { kind: kindOf(error), message: message.slice(0, maxReasonLength) } })
    return this.#carry(this.#frames.write(refusal, { signal: this.#signal }))
  }

  async hear<T>(schema: z.ZodType<T>, what: string): Promise<T> {
    const frame = await this.#carry(this.#frames.read({ signal: this.#signal }))
    const turn = decodeRecord(turnSchema, frame.subarray(), what)
    if ('error' in turn) throw errorOfKind(turn.error.kind, turn.error.message)
    return validate(schema, turn.value, what)
  }
}
