import { messageOf } from '../crypto/errors.ts'
import type { Host } from '../network/host/options.ts'
import { checkStanding } from '../network/membership/certificate.ts'
import type { Journal } from '../network/surroundings.ts'
import { systemClock } from '../platform/clock.ts'
import type { Membership } from './membership.ts'
import { renewalWarning } from './status.ts'

const aloneForMs = 15 * 60_000

export interface Condition {
  /** The approved state that the PCRs are in. */
  state: string | undefined
  tpmFault: string | undefined
}

function flawInStanding({ certificate }: Membership, host: Host): string | undefined {
  try {
    checkStanding(certificate, host.policy(), systemClock.now())
    return undefined
  } catch (error) {
    return `other peers refuse this one: ${messageOf(error)}. \`strew node status\` says more.`
  }
}

/** Raises or clears each problem that a peer can have whatever its roles. */
export function raiseTroubles(journal: Journal, membership: Membership, host: Host, { state, tpmFault }: Condition) {
  const when = (isSo: unknown, text: string) => (isSo ? text : undefined)
  journal.problem('tpm', when(tpmFault, `the TPM failed: ${tpmFault}. Run \`strew doctor\` on this machine.`))
  const unapproved =
    'this machine is in no approved state, so other peers refuse it. If it is as it should be, run ' +
    '`strew node state` on it and `strew authority approve` on the result.'
  if (!tpmFault) journal.problem('state', when(!state, unapproved))
  journal.problem('renewal', renewalWarning(membership.enrolment, systemClock.now()))
  journal.problem('certificate', flawInStanding(membership, host))
  const isAlone = !host.connections().some(({ kind }) => kind === 'peer')
  journal.problem(
    'alone',
    when(isAlone, 'no other peer is connected. `strew doctor` shows which can be reached.'),
    aloneForMs,
  )
}
