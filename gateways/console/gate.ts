import type { IncomingMessage } from 'node:http'
import { TLSSocket } from 'node:tls'
import { toString as toText } from 'uint8arrays/to-string'
import { equalBytes, utf8 } from '../../crypto/bytes.ts'
import type { Random } from '../../crypto/random.ts'
import { DeniedError } from '../../owner-client/index.ts'
import { HttpError } from './http.ts'

const secretBytes = 24
const loopbackNames = ['localhost', '127.0.0.1', '[::1]']

export const newSecret = (random: Random) => toText(random(secretBytes), 'base64url')

/**
 * Refuses a name that someone else's DNS could point here. The port is free, so that a tunnel works: whoever rebinds
 * a name cannot make it one of these.
 */
export function checkHost({ headers, socket }: IncomingMessage, domains: readonly string[]): void {
  const [, name = ''] = /^(\[[\da-f:.]+\]|[a-z\d.-]+)(?::\d{1,5})?$/.exec(headers.host?.toLowerCase() ?? '') ?? []
  const address = (socket.localAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '')
  if (name && [...loopbackNames, ...domains, address, `[${address}]`].includes(name)) return
  throw new DeniedError('the console does not answer to this name. Use its address, or start it with --domain NAME.')
}

/** Refuses what a page of any other origin sent, another port of this host included. */
export function checkOrigin({ headers, socket }: IncomingMessage): void {
  const { origin, host = '', 'sec-fetch-site': site = 'same-origin' } = headers
  // Behind a proxy that ends TLS, the page's scheme is https and ours is not.
  const schemes = socket instanceof TLSSocket ? ['https'] : ['http', 'https']
  const isOwn = origin === undefined || schemes.some((scheme) => origin === `${scheme}://${host.toLowerCase()}`)
  if (!isOwn || site !== 'same-origin') throw new DeniedError('the console takes requests only from its own page')
}

/** The secret comes in a header and never in a cookie, which a browser would also send to this host's other ports. */
export function checkSignIn({ headers }: IncomingMessage, signInSecret: string): void {
  if (equalBytes(utf8(headers.authorization ?? ''), utf8(`Bearer ${signInSecret}`))) return
  throw new HttpError(401, 'sign in with the address that `strew gateway` printed', { 'www-authenticate': 'Bearer' })
}
