import { UnapprovedStateError } from '../crypto/attestation/approval.ts'
import { DamagedError, messageOf } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { type Signed, SigningKey } from '../crypto/signature.ts'
import type { Machine } from '../network/authority/machine.ts'
import type { Desk } from '../network/authority/messages.ts'
import {
  certificateOf,
  checkRenewal,
  type Enrolment,
  newestPolicy,
  type PeerFolder,
  scheduleOf,
} from '../network/authority/peer-folder.ts'
import { type Reissued, reissuedIn } from '../network/membership/added-roles.ts'
import type { PeerCertificate } from '../network/membership/certificate.ts'
import { maxBootstrapAddresses, type NetworkCard } from '../network/membership/network-card.ts'
import type { Policy } from '../network/membership/policy.ts'
import type { Journal } from '../network/surroundings.ts'
import { systemClock } from '../platform/clock.ts'
import { Turns } from '../platform/turns.ts'
import { contactFor, dialableAddresses, type NodeConfig } from './config.ts'
import { knownAddresses } from './neighbours.ts'
import { SealedKeys } from './sealed-keys.ts'

export interface Premises {
  folder: PeerFolder
  config: NodeConfig
  machine: Machine
  journal: Journal
  signal: AbortSignal
}

/** A peer's standing with its authority: its enrolment, and the visits that keep it fresh. */
export class Membership {
  readonly #premises: Premises
  readonly #turns = new Turns<'enrolment'>()
  #enrolment: Enrolment
  #overdueAtMs: number

  constructor(premises: Premises) {
    this.#premises = premises
    this.#enrolment = premises.folder.enrolment()
    this.#overdueAtMs = scheduleOf(this.#enrolment).warnAtMs
  }

  get enrolment(): Enrolment {
    return this.#enrolment
  }

  get certificate(): PeerCertificate {
    return certificateOf(this.#enrolment)
  }

  /**
   * Whether the authority has stayed away until the last third of this peer's certificate. Peers renew after a third, so
   * when an authority is lost, this holds for every peer by the time that the first certificate runs out.
   */
  get isOverdue(): boolean {
    return systemClock.now() >= this.#overdueAtMs
  }

  card(more: readonly string[] = []): NetworkCard {
    const { authorityKey, bootstrap } = this.#enrolment
    const self = `/p2p/${this.certificate.peer}`
    const addresses = new Set([...this.#premises.config.bootstrap, ...more, ...bootstrap])
    const others = [...addresses].filter((address) => !address.endsWith(self))
    return { authorityKey, bootstrap: others.slice(0, maxBootstrapAddresses), policyNumber: 0 }
  }

  /** Most runs of the daemon never visit, so the code for it is loaded only now. */
  async #visit<T>(identity: SigningKey, business: (desk: Desk) => Promise<T>): Promise<T> {
    const { visitAuthority } = await import('../network/authority/visit.ts')
    const { folder, config, signal } = this.#premises
    const contact = contactFor(config, folder.contact(this.#enrolment))
    return visitAuthority({ contact, identity, clock: systemClock, signal }, business)
  }

  #revise(changes: Partial<Enrolment>): Promise<void> {
    return this.#turns.take('enrolment', async () => {
      const revised = { ...this.#enrolment, ...changes }
      // An authority that was restored from a backup may hand out an older policy.
      revised.policy = newestPolicy(revised.authorityKey, this.#enrolment.policy, changes.policy).signed
      certificateOf(revised)
      await this.#premises.folder.saveEnrolment(revised)
      this.#enrolment = revised
      this.#overdueAtMs = scheduleOf(revised).warnAtMs
    })
  }

  /** The policy's certificate for this peer, if it has a role that the peer's own lacks. */
  addedRolesIn(policy: Policy): Reissued | undefined {
    if (!policy.certificates) return undefined
    const { peer, roles } = this.certificate
    const reissued = reissuedIn(policy).get(peer)
    return reissued?.roles.some((role) => !roles.includes(role)) ? reissued : undefined
  }

  /** Says whether it took a new certificate. One that would cost a role or shorten its life is left to a renewal. */
  async takeAddedRoles(policy: Policy): Promise<boolean> {
    const reissued = this.addedRolesIn(policy)
    if (!reissued) return false
    const { roles, expiresAtMs } = this.certificate
    if (reissued.expiresAtMs < expiresAtMs || roles.some((role) => !reissued.roles.includes(role))) return false
    await this.#revise({ certificate: reissued.signed, issuedAtMs: reissued.issuedAtMs ?? this.#enrolment.issuedAtMs })
    return true
  }

  /** Asks the peers and the authority at once, since either may be away or behind. */
  async #fetchPolicies(): Promise<Signed[]> {
    const { fetchPolicy } = await import('../network/host/policy/fetch-policy.ts')
    const { folder, journal, signal } = this.#premises
    const network = this.card(knownAddresses(folder.disk, this.#enrolment.authorityKey))
    const answers = await Promise.allSettled([
      fetchPolicy({ network, clock: systemClock, random: systemRandom, signal }).then(({ signed }) => signed),
      this.#visit(new SigningKey(systemRandom(32)), (desk) => desk.policy()),
    ])
    signal.throwIfAborted()
    return answers.flatMap((answer) => {
      if (answer.status === 'fulfilled') return [answer.value]
      journal.info('no policy from one source', { reason: messageOf(answer.reason) })
      return []
    })
  }

  /** Opens the keys, with a newer policy from the network if the machine booted into a state that it has not heard of. */
  async unseal(): Promise<{ keys: SealedKeys; policy: Policy; signed: Signed }> {
    const { folder, machine, journal } = this.#premises
    const { authorityKey } = this.#enrolment
    const sealed = folder.seal()
    if (!sealed) {
      const next = `Revoke ${this.certificate.name}, and enrol this machine again in an empty folder.`
      throw new DamagedError(`the sealed keys are missing from ${folder.path}, so its data cannot be read. ${next}`)
    }
    const open = async (held: { policy: Policy; signed: Signed }) => ({
      ...held,
      keys: await SealedKeys.unseal(machine.tpm, sealed, held.policy, authorityKey),
    })
    const stored = folder.policy(this.#enrolment)
    try {
      return await open(stored)
    } catch (error) {
      if (!(error instanceof UnapprovedStateError)) throw error
    }
    journal.info('looking for a policy that approves this state', { policy: stored.policy.number })
    const newest = newestPolicy(authorityKey, stored.signed, ...(await this.#fetchPolicies()))
    await this.#revise({ policy: newest.signed })
    try {
      return await open(newest)
    } catch (error) {
      if (!(error instanceof UnapprovedStateError)) throw error
      const next = (await machine.changedRelease())
        ? 'Another release of Strew ran earlier in this boot. Reboot the machine.'
        : 'If this machine is as it should be, run `strew node state` here and `strew authority approve` on the result.'
      throw new UnapprovedStateError(
        `the keys stay sealed under policy ${newest.policy.number}: ${error.message}\n${next}`,
      )
    }
  }

  async renew(identity: SigningKey): Promise<void> {
    const { machine, config, journal } = this.#premises
    const { authorityKey, certificate } = this.#enrolment
    const applicant = { identity, authorityKey, certificate, addresses: dialableAddresses(config) }
    const grant = await this.#visit(identity, (desk) => machine.apply(desk, applicant))
    checkRenewal(this.#enrolment, grant, systemClock.now())
    await this.#revise(grant)
    journal.info('certificate renewed', { expires: new Date(this.certificate.expiresAtMs).toISOString() })
  }

  async checkIn(identity: SigningKey, reported: Enrolment['reported']): Promise<void> {
    await this.#revise({
      ...(await this.#visit(identity, (desk) => desk.checkIn(reported, this.#enrolment.certificate))),
      reported,
    })
  }
}
