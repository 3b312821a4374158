import { concat } from 'uint8arrays/concat'
import { InvalidError, messageOf, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { checkReading } from '../../membership/lapse.ts'
import type { Caller, Handler, Incoming, Outgoing, Transport } from '../../transport.ts'
import type { Core, Dialer } from '../connections/dialer.ts'
import type { Session } from '../connections/session.ts'
import { ConnectionLostError } from '../reasons.ts'
import { orAbort, waitAtMost } from '../waiting.ts'
import { sizeOf } from './frames.ts'
import { protocolOf } from './outgoing-calls.ts'

/** One is enough. The others are for streams that the caller has given up and this host has yet to see close. */
const maxStreamsPerService = 4
const windDownMs = 2000

export type SessionHandler = (request: Incoming, session: Session, signal: AbortSignal) => Promise<Outgoing>

/** Serves a protocol on every attested connection. Returns a function that stops serving it. */
export async function serveSessions({ node, sessions }: Core, service: string, handler: SessionHandler) {
  const protocol = protocolOf(service)
  await node.libp2p.handle(
    protocol,
    (stream, connection) => {
      const session = sessions.on(connection)
      if (!session || stream.status !== 'open') return stream.abort(new ConnectionLostError())
      const allowance = sessions.allowanceFor(session, service)
      session.serve(stream, service, (request, signal) => handler(request, session, signal), allowance)
    },
    { maxInboundStreams: maxStreamsPerService },
  )
  return async () => {
    await node.libp2p.unhandle(protocol)
    for (const session of sessions.all()) session.stopServing(service)
  }
}

const joined = ({ head, body }: Outgoing): Incoming => ({ head: Buffer.from(head), body: concat([...body]) })

export class CallTransport implements Transport {
  readonly self: PeerId
  readonly #core: Core
  readonly #dialer: Dialer
  readonly #handlers = new Map<string, Handler>()

  constructor(core: Core, dialer: Dialer) {
    this.self = core.own.id
    this.#core = core
    this.#dialer = dialer
  }

  async call(peer: PeerId, service: string, request: Outgoing, signal: AbortSignal): Promise<Incoming> {
    signal.throwIfAborted()
    protocolOf(service)
    sizeOf(request)
    if (peer === this.self) return orAbort(this.#callSelf(service, request, signal), signal)
    const open = this.#core.sessions.best(peer)
    if (open) {
      const { arrivals } = open
      try {
        return await this.#callOn(open, service, request, signal)
      } catch (error) {
        // A connection that ends without a byte in return was most likely to a machine that has restarted since.
        if (!(error instanceof ConnectionLostError) || open.arrivals !== arrivals) throw error
      }
    }
    return this.#callOn(await orAbort(this.#dialer.reach(peer), signal), service, request, signal)
  }

  /** A peer may have renewed since it was last challenged, and then its announcement says so. */
  #checkCertificate(session: Session, callerIsPeer: boolean, service: string, head: Uint8Array): void {
    const { own, book } = this.#core
    const { certificate } = session.proven.party
    if (!certificate) return
    const expiresAtMs = Math.max(certificate.expiresAtMs, book.get(session.id)?.certificate.expiresAtMs ?? 0)
    if (expiresAtMs <= own.clock.now()) checkReading(certificate, callerIsPeer ? 'peer' : 'member', service, head)
  }

  /** Likewise, it may have been given a role. */
  #callerOn({ id, proven }: Session): Caller {
    const { caller } = proven.party
    const announced = this.#core.book.get(id)?.certificate.roles
    return caller.kind === 'peer' && announced && announced.length > caller.roles.length
      ? { ...caller, roles: announced }
      : caller
  }

  async #callOn(session: Session, service: string, request: Outgoing, signal: AbortSignal): Promise<Incoming> {
    this.#checkCertificate(session, this.#core.own.isPeer, service, request.head)
    try {
      return await session.call(service, request, signal)
    } catch (error) {
      if (error instanceof UnavailableError && session.failure) this.#core.sessions.blame(session.id, error)
      throw error
    }
  }

  async #callSelf(service: string, request: Outgoing, signal: AbortSignal): Promise<Incoming> {
    const { own } = this.#core
    const handler = this.#handlers.get(service)
    if (!handler) throw new UnavailableError(`it does not serve ${protocolOf(service)}`)
    const { caller } = own.checkPapers(own.papers(), own.id, own.policy)
    try {
      const answer = await handler(joined(request), caller, signal)
      sizeOf(answer)
      return joined(answer)
    } catch (error) {
      throw new UnavailableError(messageOf(error), { cause: error })
    }
  }

  async serve(service: string, handler: Handler): Promise<() => Promise<void>> {
    if (this.#core.node.libp2p.getProtocols().includes(protocolOf(service))) {
      throw new InvalidError(`${protocolOf(service)} is being served already`)
    }
    const running = new Set<Promise<unknown>>()
    const tracked: Handler = async (request, caller, signal) => {
      const answer = handler(request, caller, signal)
      running.add(answer)
      try {
        return await answer
      } finally {
        running.delete(answer)
      }
    }
    this.#handlers.set(service, tracked)
    const stopServing = await serveSessions(this.#core, service, async (request, session, signal) => {
      this.#checkCertificate(session, session.isPeer, service, request.head)
      return tracked(request, this.#callerOn(session), signal)
    })
    return async () => {
      if (this.#handlers.get(service) !== tracked) return
      this.#handlers.delete(service)
      await stopServing()
      // Their signals have aborted. The role is about to close what they use.
      await waitAtMost(this.#core.own.clock, windDownMs, Promise.allSettled(running))
    }
  }
}
