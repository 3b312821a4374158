// What may still cross a connection on which a certificate has run out: reading, and nothing else.
import { DeniedError } from '../../crypto/errors.ts'
import { methodNameIn } from '../rpc.ts'
import type { PeerCertificate } from './certificate.ts'

/** A key server fetches codewords and asks its witnesses, and a holder reads the log to see whether it may serve the request. */
const amongPeers = ['alive.alive', 'log.head', 'log.read', 'log.compare', 'codewords.fetch', 'views.ask']

const forMembers = [
  ...['log.vaults', 'log.checkpoint', 'keys.share', 'keys.accesses', 'pieces.read'],
  // A read finishes an entry that may have been decided.
  ...['log.prepare', 'log.accept', 'log.learn'],
  // A member who has lost their device needs a new one to read with.
  ...['recovery.fetch', 'recovery.find', 'recovery.seats', 'recovery.guess', 'recovery.bar', 'recovery.deposit'],
]

/** Each is `SERVICE.METHOD`, by who calls it. */
export const readingMethods = { peer: amongPeers, member: [...amongPeers, ...forMembers] }

/** Throws DeniedError unless the request is part of a read. `expired` is the certificate of the other side. */
export function checkReading(
  expired: PeerCertificate,
  caller: keyof typeof readingMethods,
  service: string,
  head: Uint8Array,
): void {
  if (readingMethods[caller].includes(`${service}.${methodNameIn(head)}`)) return
  const when = new Date(expired.expiresAtMs).toISOString()
  throw new DeniedError(`the certificate of ${expired.name} expired at ${when}, and serves only for reading`)
}
