import type { Connection, Stream } from '@libp2p/interface'
import { type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Incoming, Outgoing } from '../../transport.ts'
import type { Allowance } from '../calls/allowance.ts'
import { IncomingCalls, type Responder } from '../calls/incoming-calls.ts'
import { OutgoingCalls } from '../calls/outgoing-calls.ts'
import type { Proven } from '../handshake/handshake.ts'
import { batchWindowUpdates, type Muxer } from '../libp2p/muxer.ts'
import { ConnectionLostError } from '../reasons.ts'
import { ignore, orAbort } from '../waiting.ts'

/** The service on which hosts challenge each other and pass on policies and announcements. */
export const controlService = 'host'

export const tickMs = 5000
/** Silence is counted in ticks, not in time, so that a host that was itself suspended does not blame the others. */
const pingAfterTicks = { busy: 1, idle: 6 }
const ticksToAnswer = 3

/** One attested connection. */
export class Session {
  readonly id: PeerId
  readonly connection: Connection
  /** What the other side last proved. */
  proven: Proven
  /** Set once this host has stopped starting calls here. */
  retired = false
  /** Ticks since a service other than the control service was used. */
  idleTicks = 0
  /** Whether such a service was ever used. */
  used = false
  /** How many times bytes have arrived. */
  arrivals = 0
  readonly #muxer: Muxer
  readonly #outgoing = new Map<string, OutgoingCalls | Promise<OutgoingCalls>>()
  readonly #incoming = new Map<IncomingCalls, string>()
  #failure: StrewError | undefined
  #silentTicks = 0
  #unanswered = false
  #pingedAtTick: number | undefined

  constructor(connection: Connection, muxer: Muxer, proven: Proven) {
    this.id = proven.party.caller.id
    this.connection = connection
    this.proven = proven
    this.#muxer = muxer
  }

  get isPeer(): boolean {
    return this.proven.party.caller.kind === 'peer'
  }

  get usable(): boolean {
    return !this.#failure && !this.retired && this.connection.status === 'open'
  }

  /** Why the session ended, or is about to. */
  get failure(): StrewError | undefined {
    return this.#failure
  }

  /** The services on which this host waits for an answer. */
  #calling(): string[] {
    return [...this.#outgoing].flatMap(([service, calls]) => (calls instanceof Promise || calls.busy ? [service] : []))
  }

  /** Whether anything but the control service is at work, the DHT and circuits included. */
  get working(): boolean {
    const serving = [...this.#incoming].flatMap(([calls, service]) => (calls.busy ? [service] : []))
    return (
      [...this.#calling(), ...serving].some((service) => service !== controlService) ||
      this.connection.streams.some(({ protocol }) => !protocol.startsWith('/strew/'))
    )
  }

  async call(service: string, request: Outgoing, signal: AbortSignal): Promise<Incoming> {
    if (service !== controlService) {
      if (this.#failure) throw this.#failure
      this.#markUsed()
    }
    this.#unanswered = true
    let calls = this.#outgoing.get(service)
    if (!calls || (calls instanceof OutgoingCalls && !calls.usable)) {
      calls = this.#openStream(service)
      this.#outgoing.set(service, calls)
    }
    return (calls instanceof Promise ? await orAbort(calls, signal) : calls).call(request, signal)
  }

  #markUsed(): void {
    this.idleTicks = 0
    this.used = true
  }

  async #openStream(service: string): Promise<OutgoingCalls> {
    const whyClosed = () =>
      this.#failure ??
      (this.#muxer.status === 'open' ? new UnavailableError('its service stopped') : new ConnectionLostError())
    // The caller must have stored this promise before it is replaced or removed below.
    await undefined
    try {
      const stream = await this.#muxer.createStream()
      batchWindowUpdates(stream)
      const calls = new OutgoingCalls(stream, service, whyClosed)
      if (this.#failure && service !== controlService) calls.fail(this.#failure)
      this.#outgoing.set(service, calls)
      return calls
    } catch {
      this.#outgoing.delete(service)
      throw whyClosed()
    }
  }

  serve(stream: Stream, service: string, respond: Responder, allowance: Allowance): void {
    const counted: Responder = (request, signal) => {
      if (service !== controlService) this.#markUsed()
      return respond(request, signal)
    }
    batchWindowUpdates(stream)
    const calls = new IncomingCalls(stream, counted, allowance)
    this.#incoming.set(calls, service)
    stream.addEventListener('close', () => this.#incoming.delete(calls))
    if (this.#failure) calls.silence()
  }

  stopServing(service: string): void {
    for (const [calls, served] of this.#incoming) if (served === service) calls.close()
  }

  /**
   * Serves nothing more, and fails this host's calls. Their streams stay open for the moment, so that the other side's
   * calls fail with the verdict that follows, and not with a reset.
   */
  bar(error: StrewError): void {
    this.#failure ??= error
    for (const calls of this.#incoming.keys()) calls.silence()
    for (const [service, calls] of this.#outgoing) {
      if (service !== controlService && calls instanceof OutgoingCalls) calls.fail(this.#failure)
    }
  }

  end(error: StrewError): void {
    this.bar(error)
    try {
      this.connection.abort(error)
    } catch {
      // yamux throws when it cannot say goodbye on a connection that has closed already.
    }
  }

  heard(): void {
    this.arrivals++
    this.#silentTicks = 0
    this.#unanswered = false
    this.#pingedAtTick = undefined
  }

  /** Finds a frozen or vanished host, which TCP would wait minutes for. */
  tick(): 'alive' | 'silent' | 'dead' {
    this.idleTicks++
    const silentTicks = this.#silentTicks++
    if (this.#pingedAtTick !== undefined) return silentTicks - this.#pingedAtTick >= ticksToAnswer ? 'dead' : 'silent'
    if (silentTicks >= pingAfterTicks[this.#unanswered || this.#calling().length > 0 ? 'busy' : 'idle']) {
      this.#pingedAtTick = silentTicks
      this.#muxer.ping().catch(ignore)
    }
    return 'alive'
  }
}
