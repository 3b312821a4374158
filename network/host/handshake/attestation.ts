import { DeniedError, InvalidError, messageOf, present, UnavailableError } from '../../../crypto/errors.ts'
import { type PeerId, peerIdOf } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { newestFormat } from '../../../crypto/record.ts'
import type { Signed } from '../../../crypto/signature.ts'
import manifest from '../../../package.json' with { type: 'json' }
import type { Clock } from '../../../platform/clock.ts'
import { beforeAnyExpiry } from '../../membership/certificate.ts'
import type { Policy } from '../../membership/policy.ts'
import type { AddressBook } from '../discovery/address-book.ts'
import { type Announced, signAnnouncement } from '../discovery/announcement.ts'
import type { Credentials, HostOptions } from '../options.ts'
import type { PolicyStore } from '../policy/policy-store.ts'
import { printable } from '../reasons.ts'
import { announcedBy, openOwnCertificate, type Papers, type Party, peerParty, visitorParty } from './papers.ts'
import { nonceBytes, type Proof, Prover, verifyProof } from './proofs.ts'

/** A proof, or why the TPM gave none. */
export type Showing = { proof?: Proof | undefined; failure?: string | undefined }

/** Both halves of attestation for one host: what it shows of itself, and how it judges what others show. */
export class Attestation {
  readonly id: PeerId
  readonly policies: PolicyStore
  readonly #options: HostOptions
  readonly #book: AddressBook
  readonly #prover: Prover | undefined
  #certificate: Signed | undefined
  #offer = { addresses: [] as string[], freeBytes: 0, usedBytes: 0 }
  #announced: Announced | undefined

  constructor(options: HostOptions, policies: PolicyStore, book: AddressBook, stopped: AbortSignal) {
    const { identity, credentials, clock } = options
    this.id = peerIdOf(identity.publicKey)
    this.policies = policies
    this.#options = options
    this.#book = book
    const attester = attesterIn(credentials)
    this.#prover = attester && new Prover((data, policy) => attester.evidence(data, policy), clock, stopped)
    if (attester) this.renew(attester.certificate)
  }

  get clock(): Clock {
    return this.#options.clock
  }

  get random(): Random {
    return this.#options.random
  }

  get isPeer(): boolean {
    return this.#options.credentials.kind === 'peer'
  }

  get policy(): Policy {
    return present(this.policies.held, 'the policy').policy
  }

  get minPolicyNumber(): number {
    return this.#options.network.policyNumber
  }

  get offer(): { addresses: string[]; freeBytes: number } {
    return this.#offer
  }

  nonce(): Uint8Array {
    return this.random(nonceBytes)
  }

  renew(certificate: Signed): void {
    if (!this.#prover) throw new InvalidError('this host has no TPM, and so no certificate to renew')
    openOwnCertificate(certificate, this.id, this.policies.authorityKey)
    this.#certificate = certificate
    this.#announced = undefined
  }

  /** The next announcement is signed afresh, with these changes. */
  revise(changes: { addresses?: string[]; freeBytes?: number; usedBytes?: number }): void {
    this.#offer = { ...this.#offer, ...changes }
    this.#announced = undefined
  }

  announcement(): Announced {
    // Others may hold an announcement from before this peer lost its folder, or had its clock put back.
    const lastMs = this.#book.get(this.id)?.issuedAtMs ?? 0
    if (!this.#announced || this.#announced.issuedAtMs < lastMs) {
      const issuedAtMs = Math.max(Math.floor(this.clock.now()), lastMs + 1)
      const certificate = present(this.#certificate, 'a certificate')
      const speaks = { format: newestFormat, release: manifest.version }
      this.#announced = signAnnouncement(this.#options.identity, { ...this.#offer, ...speaks, certificate, issuedAtMs })
      this.#book.learn(this.#announced)
    }
    return this.#announced
  }

  papers(): Papers {
    const { credentials } = this.#options
    if (credentials.kind === 'peer') return { kind: 'peer', announcement: this.announcement().signed }
    if (credentials.kind === 'guest') {
      return 'token' in credentials
        ? { kind: 'invited', token: credentials.token }
        : { kind: 'vouched', pass: credentials.pass }
    }
    const { admission, deviceCertificate } = credentials
    return { kind: 'client', admission, deviceCertificate, certificate: this.#certificate }
  }

  async show(nonce: Uint8Array, verifier: PeerId, policy: Policy): Promise<Showing> {
    try {
      if (!this.#prover) throw new UnavailableError('it has no TPM')
      const { networkId } = this.policies
      return { proof: await this.#prover.prove({ networkId, nonce, prover: this.id, verifier }, policy) }
    } catch (error) {
      return { failure: printable(messageOf(error)) }
    }
  }

  /** Needs no TPM. A peer's announcement is kept even if the peer is refused, so that it can be listed as such. */
  checkPapers(papers: Papers, id: PeerId, policy: Policy, nowMs = this.clock.now()): Party {
    const { authorityKey } = this.policies
    const certificatesAtMs = this.#options.acceptsExpired?.() ? beforeAnyExpiry : nowMs
    if (papers.kind !== 'peer') return visitorParty(papers, id, authorityKey, policy, { nowMs, certificatesAtMs })
    const announced = this.#book.matching(id, papers.announcement) ?? announcedBy(papers.announcement, id, authorityKey)
    this.#book.learn(announced)
    return peerParty(announced, policy, certificatesAtMs)
  }

  /** Returns the name of the party's state, if it is one that has to show a quote. */
  checkShowing(
    { caller, certificate }: Party,
    showing: Showing,
    nonce: Uint8Array,
    policy: Policy,
  ): string | undefined {
    if (!certificate) return undefined
    const { proof, failure } = showing
    if (!proof) throw new DeniedError(`${certificate.name} gave no quote${failure ? `: ${printable(failure)}` : ''}`)
    const { networkId } = this.policies
    return verifyProof(proof, { networkId, nonce, prover: caller.id, verifier: this.id }, certificate, policy)
  }
}

function attesterIn(credentials: Credentials) {
  if (credentials.kind === 'guest') return undefined
  return credentials.kind === 'peer' ? credentials : credentials.attester
}
