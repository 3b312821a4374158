import { decode } from 'cborg'
import { concat } from 'uint8arrays/concat'
import { asBuffer, utf8 } from '../../crypto/bytes.ts'
import { NotFoundError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Incoming, Outgoing, Transport } from '../../network/transport.ts'
import type { Dice } from '../experiments/dice.ts'
import type { Call, Host } from './host.ts'
import type { Scheduler } from './scheduler.ts'

const maxLateMs = 12_000
/** A real connection does not lose one message and carry on: it falls silent, and is given up. */
const silenceMs = 60_000
const methodKey = utf8('method')

/** The chances for each message. */
export interface Noise {
  lost: number
  late: number
  duplicated: number
}

export const calm: Noise = { lost: 0, late: 0, duplicated: 0 }

/** The value in a record that honest code made. */
export const valueIn = <T>(head: Uint8Array): T => decode(head)[1]

/** Reads the short CBOR string that follows the key, since decoding every request whole would double a run's cost. */
function methodIn(head: Uint8Array): string {
  const bytes = asBuffer(head)
  const at = bytes.indexOf(methodKey) + methodKey.length
  return bytes.toString('latin1', at + 1, at + 1 + (bytes.readUInt8(at) & 0x1f))
}

const arrived = ({ head, body }: Outgoing): Incoming => ({ head, body: concat([...body]) })

/** The virtual network. A message that does not get through ends its call with an error, at once or after a long silence. */
export class Wire {
  noise = calm
  /** What is cut between the two sides: all links, or only those of key servers. */
  partition: 'none' | 'all' | 'key servers' = 'none'
  /** Calls of this service get through to nobody. */
  closed: string | undefined
  /** Sees each answer as it is given, even one that then gets lost. */
  onAnswer: (call: Call, answer: Incoming) => void = () => {}
  readonly #scheduler: Scheduler
  readonly #dice: Dice
  readonly #hosts: ReadonlyMap<PeerId, Host>

  constructor(scheduler: Scheduler, dice: Dice, hosts: ReadonlyMap<PeerId, Host>) {
    this.#scheduler = scheduler
    this.#dice = dice
    this.#hosts = hosts
  }

  /** The process that answers `from` under a peer's ID. */
  faceOf(peer: PeerId, from: Host): Host | undefined {
    const host = peer === from.id ? from : this.#hosts.get(peer)
    return host?.twin && from.side === 1 ? host.twin : host
  }

  reaches(from: Host, to: Host): boolean {
    const concerned =
      this.partition === 'all' || (this.partition === 'key servers' && [from.role, to.role].includes('keyserver'))
    return to.life.alive && (!concerned || from.side === to.side)
  }

  transportOf(host: Host): Transport {
    const { handlers } = host
    return {
      self: host.id,
      call: (peer, service, request, signal) => this.#call(host, peer, service, arrived(request), signal),
      serve: async (service, handler) => {
        handlers.set(service, handler)
        return async () => void handlers.delete(service)
      },
    }
  }

  #delayMs(): number {
    const dice = this.#dice
    return dice.chance(this.noise.late) ? maxLateMs * dice.uniform() ** 3 : 0.5 + dice.wait(1 / 10)
  }

  #call(from: Host, peer: PeerId, service: string, request: Incoming, signal: AbortSignal): Promise<Incoming> {
    const { promise, resolve, reject } = Promise.withResolvers<Incoming>()
    const scheduler = this.#scheduler
    const dice = this.#dice
    const { life } = from
    const to = this.faceOf(peer, from)
    if (service === this.closed) return Promise.reject(new UnavailableError('connection reset'))
    if (!to) return Promise.reject(new UnavailableError('no address is known for it'))
    const call = { from, to, method: `${service}.${methodIn(request.head)}`, request }
    // A lying key server heeds no witness.
    if (from.lie && call.method === 'views.ask') return Promise.reject(new NotFoundError('it did not ask'))
    const isLost = () => from !== to && dice.chance(this.noise.lost)
    const drop = () => {
      const noticedMs = dice.chance(0.7) ? this.#delayMs() : silenceMs
      scheduler.after(noticedMs, life, () => reject(new UnavailableError('connection reset')))
    }
    const deliver = async (isAwaited: boolean) => {
      const handler = this.reaches(from, to) && to.handlers.get(service)
      if (!handler || isLost()) return isAwaited ? drop() : undefined
      const gone = new AbortController()
      const served = to.life
      const leave = () => scheduler.after(this.#delayMs(), served, () => gone.abort(new UnavailableError('it left')))
      if (isAwaited) signal.addEventListener('abort', leave, { once: true })
      // A power cut sends no reset, so a caller that sets a long limit finds out by the silence.
      const listen = (): (() => void) =>
        scheduler.after(silenceMs, life, () => {
          if (served.alive) stopListening = listen()
          else if (isAwaited) reject(new UnavailableError('it fell silent'))
        })
      let stopListening = listen()
      const honest = arrived(await handler({ ...request, body: Buffer.from(request.body) }, from.caller, gone.signal))
      stopListening()
      signal.removeEventListener('abort', leave)
      const answer = to.lie?.(call, honest) ?? honest
      this.onAnswer(call, answer)
      if (!isAwaited) return
      if (isLost() || !this.reaches(to, from)) drop()
      else scheduler.after(this.#delayMs(), life, () => resolve(answer))
    }
    scheduler.after(this.#delayMs(), undefined, () => void deliver(true))
    if (from !== to && dice.chance(this.noise.duplicated))
      scheduler.after(maxLateMs * dice.uniform() ** 4, undefined, () => void deliver(false))
    signal.addEventListener('abort', () => reject(signal.reason), { once: true })
    return promise
  }
}
