import * as z from 'zod'
import { messageOf, UnavailableError } from '../crypto/errors.ts'
import { peerIdSchema } from '../crypto/ids.ts'
import { count } from '../crypto/record.ts'
import { certificateOf, type Enrolment, type PeerFolder, scheduleOf } from '../network/authority/peer-folder.ts'
import { checkStanding } from '../network/membership/certificate.ts'
import { networkIdOf } from '../network/membership/network-card.ts'
import type { Policy } from '../network/membership/policy.ts'
import { roles } from '../network/transport.ts'
import { sleep, systemClock, within } from '../platform/clock.ts'
import { askDaemon, NotRunningError } from './control.ts'

/** A daemon asks its TPM before it answers, and gives a stalled one 20 s. */
export const answerWithinMs = 60_000
const pollMs = 100

export const statusSchema = z.object({
  name: z.string(),
  peerId: peerIdSchema,
  roles: z.array(z.enum(roles)),
  zone: z.string(),
  network: z.string(),
  policy: count,
  softwareTpms: z.boolean(),
  certificateExpires: z.string(),
  running: z.boolean(),
  /** What keeps the peer from doing its work, and what will if nobody acts. */
  faults: z.array(z.string()),
  warnings: z.array(z.string()),
  daemon: z
    .object({
      pid: count,
      addresses: z.array(z.string()),
      /** The approved state that the TPM is in. */
      state: z.string().nullable(),
      /** The released name of the seal's era. */
      sealGeneration: count,
      connectedPeers: count,
      connectedClients: count,
      openStreams: count,
      /** The last verdict of this daemon on each peer that it has met. */
      accepted: z.array(z.object({ peerId: peerIdSchema, name: z.string(), state: z.string() })),
      refused: z.array(z.object({ peerId: peerIdSchema, name: z.string(), reason: z.string() })),
    })
    .nullable(),
})
export type NodeStatus = z.infer<typeof statusSchema>

export function renewalWarning(enrolment: Enrolment, nowMs: number): string | undefined {
  if (nowMs < scheduleOf(enrolment).warnAtMs) return undefined
  const { expiresAtMs } = certificateOf(enrolment)
  return (
    `the certificate ${expiresAtMs > nowMs ? 'runs' : 'ran'} out at ${new Date(expiresAtMs).toISOString()}. ` +
    'Run `strew authority serve`, and the daemon will renew it. `strew authority recover` replaces a lost authority.'
  )
}

/** All that the folder can tell without a daemon. */
export function statusAtRest(enrolment: Enrolment, policy: Policy, nowMs: number): NodeStatus {
  const certificate = certificateOf(enrolment)
  const faults = []
  try {
    checkStanding(certificate, policy, nowMs)
  } catch (error) {
    faults.push(messageOf(error))
  }
  const warning = renewalWarning(enrolment, nowMs)
  return {
    name: certificate.name,
    peerId: certificate.peer,
    roles: certificate.roles,
    zone: certificate.zone,
    network: networkIdOf(enrolment.authorityKey),
    policy: policy.number,
    softwareTpms: policy.softwareTpms,
    certificateExpires: new Date(certificate.expiresAtMs).toISOString(),
    running: false,
    faults,
    warnings: warning ? [warning] : [],
    daemon: null,
  }
}

/** From the folder's daemon if one runs. With `waitMs`, from a daemon that is ready within that time, or not at all. */
export function statusIn(folder: PeerFolder, waitMs?: number): Promise<NodeStatus> {
  const enrolment = folder.enrolment()
  const command = waitMs === undefined ? 'status' : 'ready'
  return within(systemClock, waitMs ?? answerWithinMs, undefined, async (signal) => {
    for (; ; await sleep(systemClock, pollMs, signal)) {
      try {
        return await askDaemon(folder.path, { command }, statusSchema, signal)
      } catch (error) {
        if (!(error instanceof NotRunningError)) throw error
        if (waitMs === undefined) return statusAtRest(enrolment, folder.policy(enrolment).policy, systemClock.now())
      }
    }
  }).catch((error: unknown) => {
    if (!(error instanceof UnavailableError)) throw error
    throw new UnavailableError(`the daemon in ${folder.path} is not ready: ${error.message}. Its log has the reason.`)
  })
}
