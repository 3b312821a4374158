import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { Client } from '../../owner-client/index.ts'
import { repeat } from '../../platform/clock.ts'
import type { Place } from '../place.ts'
import type { Uploads } from './uploads.ts'

const maxPauseMs = 60_000

/** Renews the leases on the parts of open uploads, at once and then until `signal` aborts. */
export async function keepLeases(
  client: Client,
  { clock, warn }: Place,
  uploads: Uploads,
  signal: AbortSignal,
): Promise<void> {
  const complain = (error: unknown) => warn({ message: `cannot keep a multipart upload's parts: ${messageOf(error)}` })
  const renewDue = async () => {
    uploads.dropExpired()
    // A part that shares bytes with an earlier upload starts with as little as half a lease.
    for (const { id, vault } of uploads.renewedBefore(clock.now() - client.leaseMs / 4)) {
      try {
        const content = uploads.parts(id).flatMap((part) => part.content)
        if (content.length > 0) await (await client.vault(vault)).renew(content)
      } catch (error) {
        if (signal.aborted) return
        complain(error)
        // A vault that was removed or unshared will not be back in a minute.
        if (kindOf(error) !== 'not-found' && kindOf(error) !== 'denied') continue
      }
      uploads.noteRenewed(id)
    }
  }
  let runs = 0
  const pauseMs = () => (runs++ === 0 ? 0 : Math.min(maxPauseMs, client.leaseMs / 8))
  await repeat(clock, pauseMs, signal, renewDue, complain)
}
