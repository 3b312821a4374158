import { messageOf } from '../crypto/errors.ts'
import type { Host } from '../network/host/options.ts'
import type { PeerSurroundings, RunningRole } from '../network/surroundings.ts'
import type { Role } from '../network/transport.ts'
import { repeat, systemClock } from '../platform/clock.ts'
import { coalesce } from '../platform/turns.ts'
import type { Membership } from './membership.ts'
import { roleTable } from './roles.ts'

/** A new policy is acted on at once. This is for a role that came with a renewal, or that failed to start. */
const followEveryMs = 10_000

/** Serves the roles in the peer's certificate, and each that the authority adds while the daemon runs. */
export class RunningRoles {
  readonly #place: PeerSurroundings
  readonly #membership: Membership
  readonly #host: Host
  readonly #running = new Map<Role, RunningRole>()
  readonly #stopping = new AbortController()
  readonly #follow = coalesce(() => this.#takeAddedRoles())
  #following = Promise.resolve()
  #fault: string | undefined

  constructor(place: PeerSurroundings, membership: Membership, host: Host) {
    this.#place = place
    this.#membership = membership
    this.#host = host
  }

  /** Why a role that was added is not being served. */
  get fault(): string | undefined {
    return this.#fault
  }

  async start(): Promise<void> {
    await this.#startMissing()
    this.#host.events.on('policy', this.#follow)
    await this.#follow()
    const pauseMs = () => followEveryMs
    this.#following = repeat(systemClock, pauseMs, this.#stopping.signal, this.#follow, () => {})
  }

  async #startMissing(): Promise<Role[]> {
    const missing = this.#membership.certificate.roles.filter((role) => !this.#running.has(role))
    for (const role of missing) this.#running.set(role, await (await roleTable[role]())(this.#place))
    return missing
  }

  /** Never rejects: the roles that run go on, whatever becomes of a new one. */
  async #takeAddedRoles(): Promise<void> {
    if (this.#stopping.signal.aborted) return
    const { journal } = this.#place
    try {
      // The certificate first, as at a boot, since a role that starts calls other peers.
      if (await this.#membership.takeAddedRoles(this.#host.policy()))
        this.#host.renewCertificate(this.#membership.enrolment.certificate)
      for (const role of await this.#startMissing()) journal.info('serving a new role', { role })
      this.#fault = undefined
    } catch (error) {
      this.#fault = `a role that was added did not start, and is being tried again: ${messageOf(error)}`
    }
    journal.problem('role', this.#fault)
  }

  /** Stops the roles in reverse order. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#stopping.abort()
    this.#host.events.off('policy', this.#follow)
    await Promise.all([this.#following, this.#follow()])
    await using roles = new AsyncDisposableStack()
    for (const running of this.#running.values()) roles.defer(() => running.stop())
  }
}
