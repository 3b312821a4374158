import type { MultiaddrConnection } from '@libp2p/interface'
import { present, UnavailableError } from '../../crypto/errors.ts'

export const maxUnprovenConnections = 256

/**
 * Inbound connections that have not finished the handshake. When it is full, the address with the most of them loses
 * its oldest. Turning newcomers away instead would let one machine's idle sockets lock everybody out.
 */
export class Lobby {
  readonly #sources = new Map<object, { connection: MultiaddrConnection; source: string }>()

  enter(connection: MultiaddrConnection): void {
    const [, family, host = ''] = connection.remoteAddr.toString().split('/')
    // One IPv6 customer has a whole /64.
    const source = family === 'ip6' ? host.split(':').slice(0, 4).join(':') : host
    this.#sources.set(connection, { connection, source })
    connection.addEventListener('close', () => this.leave(connection), { once: true })
    if (this.#sources.size <= maxUnprovenConnections) return
    const groups = Map.groupBy(this.#sources.values(), (waiting) => waiting.source)
    const [oldest] = [...groups.values()].reduce((a, b) => (b.length > a.length ? b : a))
    present(oldest).connection.abort(new UnavailableError('too many connections are waiting for a handshake'))
  }

  leave(connection: object): void {
    this.#sources.delete(connection)
  }
}
