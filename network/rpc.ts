import * as z from 'zod'
import { totalLength } from '../crypto/bytes.ts'
import {
  errorKinds,
  errorOfKind,
  InvalidError,
  kindOf,
  messageOf,
  StrewError,
  UnavailableError,
} from '../crypto/errors.ts'
import type { PeerId } from '../crypto/ids.ts'
import { decodeRecord, encodeRecord, validate } from '../crypto/record.ts'
import { type Clock, within } from '../platform/clock.ts'
import type { Directory } from './directory.ts'
import type { Journal } from './surroundings.ts'
import type { Caller, Transport } from './transport.ts'

export const callTimeoutMs = 8000
/** A call gets the time that its bytes need at this rate, on top of `callTimeoutMs`. */
const slowestBytesPerMs = 50
const maxErrorChars = 1000

export interface Method<Request, Reply> {
  service: string
  name: string
  request: z.ZodType<Request>
  reply: z.ZodType<Reply>
}

export function method<Request, Reply>(
  service: string,
  name: string,
  request: z.ZodType<Request>,
  reply: z.ZodType<Reply>,
): Method<Request, Reply> {
  return { service, name, request, reply }
}

/** Storage peers and key servers answer this at once, on a stream of its own, however busy they are. */
export const alive = method('alive', 'alive', z.object({}), z.object({}))

export type RequestOf<M> = M extends Method<infer Request, unknown> ? Request : never
export type ReplyOf<M> = M extends Method<unknown, infer Reply> ? Reply : never

const requestSchema = z.object({ method: z.string().max(64), request: z.unknown() })
const answerSchema = z.object({
  reply: z.unknown().optional(),
  error: z.object({ kind: z.enum(errorKinds).catch('failure'), message: z.string().max(maxErrorChars) }).optional(),
})

export const methodNameIn = (head: Uint8Array): string => decodeRecord(requestSchema, head, 'the request').method

/** What a caller needs of its surroundings. */
export interface Line {
  transport: Transport
  directory: Directory
  clock: Clock
}

export interface CallOptions {
  body?: readonly Uint8Array[]
  /** About how many bytes the answer will have. */
  expectBytes?: number
  timeoutMs?: number
  signal?: AbortSignal | undefined
}

/** A peer whose proof we did not accept. It is one peer fewer, and says nothing about our own rights. */
export class RefusedPeerError extends UnavailableError {
  override name = 'RefusedPeerError'
}

/** Whether a peer of an earlier release has said that it lacks the method. */
export const isUnknownMethod = (error: unknown): boolean =>
  kindOf(error) === 'invalid' && messageOf(error).startsWith('this peer has no method ')

export async function call<Request, Reply>(
  line: Line,
  peer: PeerId,
  { service, name, reply }: Method<Request, Reply>,
  request: Request,
  { body = [], expectBytes = 0, timeoutMs, signal }: CallOptions = {},
): Promise<Reply & { body: Uint8Array }> {
  const head = encodeRecord({ method: name, request })
  const limitMs = timeoutMs ?? callTimeoutMs + (head.length + totalLength(body) + expectBytes) / slowestBytesPerMs
  const incoming = await within(line.clock, limitMs, signal, (bounded) =>
    line.transport.call(peer, service, { head, body }, bounded),
  ).catch((error: unknown) => {
    const refused = kindOf(error) === 'denied' && line.directory.known(peer)?.state === 'refused'
    throw refused ? new RefusedPeerError(messageOf(error)) : error
  })
  const answer = decodeRecord(answerSchema, incoming.head, 'the answer')
  // One line only: a peer must not be able to write lines of its own into our report.
  if (answer.error) throw errorOfKind(answer.error.kind, answer.error.message.replace(/\s+/g, ' '))
  return { ...validate(reply, answer.reply, 'the answer'), body: incoming.body }
}

export interface Asked {
  caller: Caller
  body: Uint8Array
  signal: AbortSignal
}

type Answer<Reply> = Reply & { body?: readonly Uint8Array[] }

export interface Route {
  service: string
  name: string
  run(request: unknown, asked: Asked): Promise<{ body?: readonly Uint8Array[] }>
}

export function route<Request, Reply>(
  { service, name, request: schema }: Method<Request, Reply>,
  answer: (request: Request, asked: Asked) => Answer<NoInfer<Reply>> | Promise<Answer<NoInfer<Reply>>>,
): Route {
  return { service, name, run: async (request, asked) => answer(validate(schema, request, 'the request'), asked) }
}

/** Serves the routes, and returns a function that stops doing so and waits for the requests in progress. */
export async function serve(
  { transport, journal }: { transport: Transport; journal: Journal },
  routes: readonly Route[],
): Promise<() => Promise<void>> {
  const stopping = new AbortController()
  const running = new Set<Promise<unknown>>()

  async function answer(service: string, head: Uint8Array, asked: Asked) {
    try {
      const { method: name, request } = decodeRecord(requestSchema, head, 'the request')
      const found = routes.find((candidate) => candidate.service === service && candidate.name === name)
      if (!found) throw new InvalidError(`this peer has no method ${service}.${name}; it may need an upgrade`)
      const { body = [], ...reply } = await found.run(request, asked)
      return { head: encodeRecord({ reply }), body }
    } catch (error) {
      const foreseen = error instanceof StrewError
      if (!foreseen && !asked.signal.aborted) journal.warn('request failed', { service, reason: messageOf(error) })
      const message = foreseen ? error.message.slice(0, maxErrorChars) : 'the peer failed; its log has the cause'
      return { head: encodeRecord({ error: { kind: kindOf(error), message } }), body: [] }
    }
  }

  const stops = await Promise.all(
    [...new Set(routes.map(({ service }) => service))].map((service) =>
      transport.serve(service, ({ head, body }, caller, gone) => {
        const answering = answer(service, head, { caller, body, signal: AbortSignal.any([gone, stopping.signal]) })
        running.add(answering)
        return answering.finally(() => running.delete(answering))
      }),
    ),
  )
  return async () => {
    stopping.abort(new UnavailableError('the peer is stopping'))
    await Promise.all(stops.map((stop) => stop()))
    await Promise.all(running)
  }
}
