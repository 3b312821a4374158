import type { MultiaddrConnection } from '@libp2p/interface'
import { present, UnavailableError } from '../../../crypto/errors.ts'
import type { Clock } from '../../../platform/clock.ts'

export const maxUnprovenConnections = 256
export const handshakeLimitMs = 15_000

/** An IPv4 address, or the /64 of an IPv6 one, since one customer has all of that. */
function sourceOf({ remoteAddr }: MultiaddrConnection): string {
  const [, family, host = ''] = remoteAddr.toString().split('/')
  if (family !== 'ip6') return host
  const [before = [], after = []] = host.split('::').map((groups) => groups.split(':').filter(Boolean))
  const zeros = Array.from({ length: 8 - before.length - after.length }, () => '0')
  return [...before, ...zeros, ...after].slice(0, 4).join(':')
}

/**
 * Inbound connections that have not finished the handshake. When it is full, the address with the most of them loses
 * its oldest. Turning newcomers away instead would let one machine's idle sockets lock everybody out.
 */
export class Lobby {
  readonly #sources = new Map<object, { connection: MultiaddrConnection; source: string; cancel(): void }>()
  readonly #clock: Clock

  constructor(clock: Clock) {
    this.#clock = clock
  }

  enter(connection: MultiaddrConnection): void {
    if (connection.status !== 'open') return
    const source = sourceOf(connection)
    const cancel = this.#clock.after(handshakeLimitMs, () =>
      connection.abort(new UnavailableError('the handshake took too long')),
    )
    this.#sources.set(connection, { connection, source, cancel })
    connection.addEventListener('close', () => this.leave(connection), { once: true })
    if (this.#sources.size <= maxUnprovenConnections) return
    const groups = Map.groupBy(this.#sources.values(), (waiting) => waiting.source)
    const [oldest] = [...groups.values()].reduce((a, b) => (b.length > a.length ? b : a))
    present(oldest).connection.abort(new UnavailableError('too many connections are waiting for a handshake'))
  }

  leave(connection: object): void {
    this.#sources.get(connection)?.cancel()
    this.#sources.delete(connection)
  }
}
