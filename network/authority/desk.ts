import { makeCredential } from '../../crypto/attestation/credential.ts'
import { verifyEndorsement } from '../../crypto/attestation/endorsement.ts'
import { verifyEvidence } from '../../crypto/attestation/verify.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { type PeerId, publicKeyOfPeer, userIdOf } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { admission, checkClientPapers } from '../membership/admission.ts'
import { openPeerCertificate, peerCertificate } from '../membership/certificate.ts'
import { checkRedemption } from '../membership/invitation.ts'
import type { Policy } from '../membership/policy.ts'
import { type Authority, voucherIdOf } from './authority.ts'
import {
  type Application,
  type Challenge,
  type CheckIn,
  type Desk,
  enrolmentQuoteData,
  type Grant,
  type News,
  type Proof,
  type Redemption,
  secretBytes,
  type Welcome,
} from './messages.ts'
import type { EnrolledPeer, Place, Registry } from './registry.ts'

const askAgain = 'Ask the operator for a new one.'

/** Decides the requests of one caller, whose key the connection has proved. */
export class AuthorityDesk implements Desk {
  readonly #authority: Authority
  readonly #registry: Registry
  readonly #caller: PeerId

  constructor(authority: Authority, caller: PeerId) {
    this.#authority = authority
    this.#registry = authority.options.registry
    this.#caller = caller
  }

  get #nowMs(): number {
    return this.#authority.options.clock.now()
  }

  async policy(): Promise<Signed> {
    return this.#registry.policy().signed
  }

  async time(): Promise<number> {
    return this.#nowMs
  }

  /** Enrolment and renewal are one act: both prove the TPM, its keys and its state afresh. */
  async certify(application: Application, prove: (challenge: Challenge) => Promise<Proof>): Promise<Grant> {
    const { random, certificateLifeMs } = this.#authority.options
    const { endorsement, attestationKey, encryptionKey, addresses, token: voucher } = application
    this.#recall(application.certificate, addresses)
    const first = this.#registry.policy()
    this.#examine(application, first.policy)
    const secret = random(secretBytes)
    const credential = makeCredential(endorsement.publicArea, attestationKey, secret, random)
    const proof = await prove({ credential, policy: first.signed })
    if (!equalBytes(proof.secret, secret)) {
      throw new DeniedError('the TPM did not prove that it holds both the endorsement key and the attestation key')
    }

    return this.#registry.transaction(() => {
      // While the TPM worked, another machine may have spent the voucher, or the policy may have changed.
      const { policy } = this.#registry.policy()
      const { place, tpm } = this.#examine(application, policy)
      const peer = this.#caller
      const qualifyingData = enrolmentQuoteData(secret, peer)
      const { state } = verifyEvidence(proof.evidence, { ...policy, attestationKey, qualifyingData })
      const issuedAtMs = this.#nowMs
      const expiresAtMs = issuedAtMs + certificateLifeMs
      if (place.roles.length > 0) {
        if (voucher) this.#registry.spendVoucher(voucherIdOf(voucher), peer)
        const seen = { addresses, state: state.name, seenAtMs: issuedAtMs }
        this.#registry.savePeer({
          ...place,
          ...seen,
          id: peer,
          tpm: tpm.id,
          attestationKey,
          vendor: tpm.vendor,
          expiresAtMs,
        })
      }
      const certified = {
        ...place,
        peer,
        attestationKey,
        encryptionKey,
        softwareTpm: tpm.software,
        issuedAtMs,
        expiresAtMs,
      }
      return { ...this.#news(), issuedAtMs, certificate: peerCertificate.sign(this.#authority.key, certified) }
    })
  }

  /** The authority's own signature shows that it once enrolled the caller, whatever its folder has lost since. */
  #recall(signed: Signed | undefined, addresses: string[]): void {
    const certificate = signed && openPeerCertificate(signed, this.#authority.key.publicKey)
    if (certificate?.peer === this.#caller) this.#registry.recall(certificate, addresses)
  }

  #examine(application: Application, policy: Policy) {
    if (policy.revokedPeers.includes(this.#caller)) throw new DeniedError(`${this.#caller} is revoked`)
    const peers = this.#registry.peers()
    const enrolled = peers.find(({ id }) => id === this.#caller)
    const { name, roles, zone } = enrolled ?? this.#placeOfNewcomer(application, policy)
    const tpm = verifyEndorsement(application.endorsement, policy.vendorRoots, this.#nowMs)
    if (tpm.software && !policy.softwareTpms) {
      throw new DeniedError('this is a software TPM, which proves nothing, and the policy allows none')
    }
    // An attestation key cannot leave its TPM, and the credential will show that this TPM holds it.
    const hasThisTpm = ({ tpm: id, attestationKey }: EnrolledPeer) =>
      id
        ? equalBytes(id, tpm.id)
        : attestationKey !== undefined && equalBytes(attestationKey, application.attestationKey)
    if (enrolled && !hasThisTpm(enrolled)) throw new DeniedError(`${name} was enrolled with another TPM`)
    const twin = peers.find((peer) => peer !== enrolled && hasThisTpm(peer))
    if (twin && roles.length > 0) {
      const next = `To start this machine afresh, run \`strew authority revoke ${twin.name}\` first.`
      throw new DeniedError(`this TPM is enrolled already, as ${twin.name}, and one TPM is one peer. ${next}`)
    }
    return { place: { name, roles, zone }, tpm }
  }

  #placeOfNewcomer({ token: voucher, papers }: Application, policy: Policy): Place {
    if (papers) {
      const { device } = checkClientPapers(papers, this.#authority.key.publicKey, policy).device
      if (device !== this.#caller) throw new DeniedError('the papers belong to another device')
      return { name: `device-${device.slice(-8)}`, roles: [], zone: 'clients' }
    }
    if (!voucher) throw new DeniedError(`${this.#caller} is not enrolled`)
    const stored = this.#registry.voucher(voucherIdOf(voucher))
    if (!stored) throw new DeniedError(`the enrolment token was withdrawn or replaced. ${askAgain}`)
    if (stored.used) throw new DeniedError(`the enrolment token has been used. ${askAgain}`)
    if (stored.expiresAtMs <= this.#nowMs) throw new DeniedError(`the enrolment token has expired. ${askAgain}`)
    return stored.place
  }

  #news(): News {
    return { policy: this.#registry.policy().signed, bootstrap: this.#authority.card().bootstrap }
  }

  /** A revoked peer gets the news too: that is how one that nobody talks to learns why. */
  async checkIn({ addresses, state }: CheckIn, certificate?: Signed): Promise<News> {
    return this.#registry.transaction(() => {
      this.#recall(certificate, addresses)
      const peer = this.#registry.peers().find(({ id }) => id === this.#caller)
      if (!peer) return { policy: this.#registry.policy().signed, bootstrap: [] }
      this.#registry.savePeer({ ...peer, addresses, state, seenAtMs: this.#nowMs })
      return this.#news()
    })
  }

  async redeem(redemption: Redemption): Promise<Welcome> {
    const { key } = this.#authority
    const user = userIdOf(publicKeyOfPeer(this.#caller))
    const { id, quotaBytes, recoveryId } = checkRedemption(redemption, key.publicKey, this.#nowMs)
    const { policy, signed } = this.#registry.policy()
    if (policy.revokedUsers.includes(user)) throw new DeniedError(`${user} is revoked`)
    if (policy.recovery && !(recoveryId && equalBytes(recoveryId, policy.recovery.id))) {
      throw new DeniedError(`the invitation is from before the authority was recovered. ${askAgain}`)
    }
    if (!this.#registry.claimInvitation(id, user, this.#nowMs)) {
      throw new DeniedError(`the invitation has been used. ${askAgain} If you used it yourself, run \`strew recover\`.`)
    }
    return { admission: admission.sign(key, { user, quotaBytes }), policy: signed }
  }
}
