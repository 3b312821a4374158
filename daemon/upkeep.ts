import { messageOf } from '../crypto/errors.ts'
import { isRenewalDue, scheduleOf } from '../network/authority/peer-folder.ts'
import type { Host } from '../network/host/options.ts'
import { repeat, systemClock } from '../platform/clock.ts'
import { coalesce } from '../platform/turns.ts'
import { dialableAddresses } from './config.ts'
import type { Membership, Premises } from './membership.ts'
import type { SealedKeys } from './sealed-keys.ts'
import { renewalWarning } from './status.ts'
import { type Condition, raiseTroubles } from './troubles.ts'

const inspectEveryMs = 15_000
const maxTickMs = 10_000
const maxRetryMs = 600_000
const overdueRetryMs = 60_000
const checkInEveryMs = 3_600_000
const warnEveryMs = 6 * 3_600_000

/** What a running peer does for itself: it watches its TPM, re-seals, renews its certificate and checks in. */
export class Upkeep {
  readonly #premises: Premises
  readonly #membership: Membership
  readonly #keys: SealedKeys
  readonly #host: Host
  #condition: Condition = { state: undefined, tpmFault: undefined }
  readonly #lookSoon = coalesce(() => this.#look())
  #inspection = Promise.resolve()
  #checkedInAtMs = systemClock.elapsed()
  #visitAfterMs = 0
  #warnAfterMs = 0

  constructor(premises: Premises, membership: Membership, keys: SealedKeys, host: Host) {
    this.#premises = premises
    this.#membership = membership
    this.#keys = keys
    this.#host = host
  }

  /** As the last inspection found it. */
  get condition(): Condition {
    return this.#condition
  }

  /** Resolves once the signal has aborted and no seal is being written. */
  async run(): Promise<void> {
    const { journal, signal } = this.#premises
    const failed = (error: unknown) => journal.warn('upkeep failed', { reason: messageOf(error) })
    const tickMs = () => Math.min(maxTickMs, scheduleOf(this.#membership.enrolment).lifeMs / 20)
    const inspect = () => this.inspect()
    this.#host.events.on('policy', inspect)
    await Promise.all([
      repeat(systemClock, () => inspectEveryMs, signal, inspect, failed),
      repeat(systemClock, tickMs, signal, () => this.#seeAuthority(), failed),
    ])
    this.#host.events.off('policy', inspect)
    await this.#inspection
  }

  /** Looks at the TPM after this call began. Callers that arrive during one look share the next. Never rejects. */
  inspect(): Promise<void> {
    this.#inspection = this.#lookSoon()
    return this.#inspection
  }

  async #look(): Promise<void> {
    const { machine, folder, journal, signal } = this.#premises
    const policy = this.#host.policy()
    const before = this.#condition
    try {
      if (await this.#keys.sealUnder(policy, machine.tpm, folder))
        journal.info('resealed', { generation: policy.generation })
      this.#condition = { state: await machine.stateUnder(policy), tpmFault: undefined }
      if (before.tpmFault) journal.info('the TPM answers again')
      if (before.state && !this.#condition.state) journal.warn('no longer in an approved state', { was: before.state })
    } catch (error) {
      this.#condition = { state: before.state, tpmFault: messageOf(error) }
      if (!before.tpmFault) journal.warn('the TPM failed', { reason: messageOf(error) })
    }
    if (!signal.aborted) raiseTroubles(journal, this.#membership, this.#host, this.#condition)
  }

  /** The authority may be off, so a visit that fails is no warning until the certificate runs short. */
  async #seeAuthority(): Promise<void> {
    const { config, journal, signal } = this.#premises
    const { enrolment } = this.#membership
    const retryMs = Math.min(
      this.#membership.isOverdue ? overdueRetryMs : maxRetryMs,
      scheduleOf(enrolment).lifeMs / 20,
    )
    const elapsedMs = systemClock.elapsed()
    if (elapsedMs < this.#visitAfterMs) return
    const report = { addresses: dialableAddresses(config), state: this.#condition.state }
    const changed =
      report.state !== enrolment.reported.state || `${report.addresses}` !== `${enrolment.reported.addresses}`
    try {
      if (isRenewalDue(enrolment, systemClock.now()) || this.#membership.addedRolesIn(this.#host.policy())) {
        // A clock that runs far ahead of the authority's finds every new certificate due as well.
        this.#visitAfterMs = elapsedMs + retryMs
        await this.#membership.renew(this.#keys.identity)
        this.#host.renewCertificate(this.#membership.enrolment.certificate)
        this.#warnAfterMs = 0
      } else if (changed || elapsedMs - this.#checkedInAtMs >= checkInEveryMs) {
        await this.#membership.checkIn(this.#keys.identity, report)
        this.#checkedInAtMs = elapsedMs
      } else return
      this.#host.adoptPolicy(this.#membership.enrolment.policy)
    } catch (error) {
      signal.throwIfAborted()
      this.#visitAfterMs = elapsedMs + retryMs
      journal.info('no visit to the authority', { reason: messageOf(error) })
      const warning = renewalWarning(enrolment, systemClock.now())
      if (warning && elapsedMs >= this.#warnAfterMs) {
        journal.warn('the certificate is not renewed', { warning, reason: messageOf(error) })
        this.#warnAfterMs = elapsedMs + warnEveryMs
      }
    }
  }
}
