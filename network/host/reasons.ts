import { DeniedError, messageOf, StrewError, systemCodeOf, UnavailableError } from '../../crypto/errors.ts'

export const maxReasonLength = 1000

/** The other side refused this host, rather than the reverse. */
export class RefusedHereError extends DeniedError {
  readonly reason: string

  constructor(reason: string) {
    super(`it refused this host: ${reason}`)
    this.reason = reason
  }
}

export class ConnectionLostError extends UnavailableError {
  constructor() {
    super('connection lost')
  }
}

/** Text from another host, made safe for a terminal and a log. */
export function printable(text: string): string {
  return text.slice(0, maxReasonLength).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '\ufffd')
}

const systemReasons: Record<string, string> = {
  ECONNREFUSED: 'connection refused',
  ECONNRESET: 'connection reset',
  EPIPE: 'connection reset',
  ETIMEDOUT: 'connection timed out',
  EHOSTUNREACH: 'no route to host',
  ENETUNREACH: 'network unreachable',
  ENOTFOUND: 'its DNS name is unknown',
  EAI_AGAIN: 'DNS did not answer',
}

/** libp2p's upgrader keeps nothing of an error but its message. */
const libp2pReasons: [RegExp, string][] = [
  [/No memory listener/, 'connection refused'],
  [/does not match expected remote identity|Expected remote peer/, 'another peer has its address'],
  [/ECONNRESET|EPIPE|Unexpected EOF|stream .*(closed|reset)/i, 'connection reset'],
  [/could not negotiate/, 'it is not a Strew peer of this version'],
  [/via relay with status/, 'its relay cannot reach it'],
]

/** Any failure to connect, as an error with a short reason. */
export function dialFailure(error: unknown): StrewError {
  if (error instanceof StrewError) return error
  const message = messageOf(error)
  const reason = systemReasons[systemCodeOf(error) ?? ''] ?? libp2pReasons.find(([text]) => text.test(message))?.[1]
  return new UnavailableError(reason ?? printable(message), { cause: error })
}
