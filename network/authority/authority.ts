import { ApprovalKey } from '../../crypto/attestation/approval.ts'
import type { PcrSelection } from '../../crypto/attestation/evidence.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError } from '../../crypto/errors.ts'
import { deriveKey, hash } from '../../crypto/hash.ts'
import { type Random, sample } from '../../crypto/random.ts'
import { encodeRecord, validate } from '../../crypto/record.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { type Signed, SigningKey } from '../../crypto/signature.ts'
import type { Clock } from '../../platform/clock.ts'
import { parseDuration } from '../../platform/quantities.ts'
import { allRolesOf, withReissued } from '../membership/added-roles.ts'
import { type PeerCertificate, peerCertificate } from '../membership/certificate.ts'
import { type Invitation, makeInvitation } from '../membership/invitation.ts'
import { addressSchema, maxAddresses, maxBootstrapAddresses, type NetworkCard } from '../membership/network-card.ts'
import { type Policy, signPolicy } from '../membership/policy.ts'
import type { Timings } from '../surroundings.ts'
import type { Role } from '../transport.ts'
import type { Amendment } from './amendments.ts'
import { type Cost, lockSeed, unlockSeed } from './locked-key.ts'
import { type Contact, type EnrolmentVoucher, secretBytes } from './messages.ts'
import { damagedRegistry, type EnrolledPeer, type Place, placeSchema, type Registry } from './registry.ts'

const defaultTimings: Timings = {
  auditEveryMs: parseDuration('1h'),
  repairGraceMs: parseDuration('1d'),
  uploadLeaseMs: parseDuration('1d'),
  attestEveryMs: parseDuration('5m'),
}

export interface AuthorityOptions {
  registry: Registry
  /** Where peers and new users reach the authority. */
  addresses: readonly string[]
  certificateLifeMs: number
  clock: Clock
  random: Random
}

export interface Founding {
  passphrase: string
  cost: Cost
  selection: PcrSelection
  amendments: readonly Amendment[]
}

export interface Restoring extends Pick<Founding, 'passphrase' | 'cost'> {
  seed: Uint8Array
  policy: Signed
}

export const voucherIdOf = (secret: Uint8Array) => hash('enrolment token', secret)

export const signingKeyOf = (seed: Uint8Array) => new SigningKey(deriveKey(seed, 'authority signing key'))

/** Every peer gets one address in before any gets a second, so that the list outlives as many peers as it can. */
export function bootstrapAmong(enrolled: readonly EnrolledPeer[], random: Random): string[] {
  const dialable = enrolled.filter(({ addresses }) => addresses.length > 0)
  const peers = sample(random, dialable, maxBootstrapAddresses)
  const bootstrap = Array.from({ length: maxAddresses }, (_, rank) =>
    peers.flatMap(({ id, addresses }) => (addresses[rank] ? `${addresses[rank]}/p2p/${id}` : [])),
  )
  // With the ID an address can be too long, and one such would make the whole card malformed.
  const fitting = bootstrap.flat().filter((address) => addressSchema.safeParse(address).success)
  return fitting.slice(0, maxBootstrapAddresses)
}

/** The trusted third party, with its key unlocked. */
export class Authority {
  readonly key: SigningKey
  readonly options: AuthorityOptions
  readonly #seed: Uint8Array
  readonly #approvalKey: ApprovalKey

  private constructor(seed: Uint8Array, options: AuthorityOptions) {
    this.key = signingKeyOf(seed)
    this.#seed = seed
    this.#approvalKey = new ApprovalKey(deriveKey(seed, 'authority approval key'))
    this.options = options
  }

  /** Makes the key and the first policy. Unless an amendment says otherwise, that refuses software TPMs. */
  static async found(options: AuthorityOptions, founding: Founding): Promise<Authority> {
    const seed = options.random(32)
    const authority = new Authority(seed, options)
    const blank: Policy = {
      number: 1,
      vendorRoots: [],
      softwareTpms: false,
      selection: founding.selection,
      states: [],
      approvalKey: authority.#approvalKey.publicKey,
      generation: 0,
      revokedPeers: [],
      revokedUsers: [],
      clients: 'admitted',
      timings: defaultTimings,
    }
    const signed = signPolicy(authority.key, authority.amended(blank, founding.amendments))
    const lockedKey = await lockSeed(seed, founding.passphrase, founding.cost, options.random)
    options.registry.found(authority.key.publicKey, lockedKey, signed)
    return authority
  }

  /** Locks a recovered seed under a new passphrase. An empty registry starts with `policy`. */
  static async restore(options: AuthorityOptions, { seed, passphrase, cost, policy }: Restoring): Promise<Authority> {
    const { registry, random } = options
    const authority = new Authority(seed, options)
    const lockedKey = await lockSeed(seed, passphrase, cost, random)
    registry.transaction(() => {
      if (registry.founded) registry.relock(lockedKey)
      else registry.found(authority.key.publicKey, lockedKey, policy)
      registry.markCodeShown()
    })
    return authority
  }

  static async unlock(options: AuthorityOptions, passphrase: string): Promise<Authority> {
    const { publicKey, lockedKey } = options.registry.keys()
    const authority = new Authority(await unlockSeed(lockedKey, passphrase), options)
    if (!equalBytes(authority.key.publicKey, publicKey)) {
      throw damagedRegistry("the authority's database names another key than it holds")
    }
    return authority
  }

  /** Every key comes from the seed, so this is all that cannot be had from the peers. */
  recoveryCode(): string {
    return recoveryCodeOf(this.#seed)
  }

  /** Signs and keeps a policy as it is. `amend` is the way to change one. */
  issue(policy: Policy): void {
    this.options.registry.addPolicy(signPolicy(this.key, policy))
  }

  amended(policy: Policy, amendments: readonly Amendment[]): Policy {
    return amendments.reduce((amended, amend) => amend(amended, this.#approvalKey), policy)
  }

  /** Signs one new policy with all the changes, or none. A change that changes nothing uses up no number. */
  amend(...amendments: Amendment[]): { policy: Policy; signed: Signed; changed: boolean } {
    const { registry } = this.options
    return registry.transaction(() => {
      const before = registry.policy().policy
      const after = this.amended(before, amendments)
      const changed = !equalBytes(encodeRecord(before), encodeRecord(after))
      if (changed) this.issue({ ...after, number: before.number + 1 })
      return { ...registry.policy(), changed }
    })
  }

  contact(): Contact {
    return { authorityKey: this.key.publicKey, authorityAddresses: [...this.options.addresses] }
  }

  card(): NetworkCard {
    const { registry, random } = this.options
    return {
      authorityKey: this.key.publicKey,
      bootstrap: bootstrapAmong(registry.peers(), random),
      policyNumber: registry.policy().policy.number,
    }
  }

  /**
   * Signs a peer's certificate again with more roles, into the next policy. Its dates stay, since only a fresh proof of
   * the TPM earns a longer life.
   */
  addRoles(held: PeerCertificate, added: readonly Role[]): { policy: Policy; changed: boolean; roles: Role[] } {
    const { registry } = this.options
    return registry.transaction(() => {
      const enrolled = registry.peers().find(({ id }) => id === held.peer)
      if (!enrolled) throw new ConflictError(`${held.name} is revoked, and can be given no role`)
      const roles = allRolesOf(enrolled.roles, held.roles, added)
      registry.savePeer({ ...enrolled, roles })
      if (roles.length === held.roles.length) return { ...registry.policy(), changed: false, roles }
      const reissued = peerCertificate.sign(this.key, { ...held, roles })
      return { ...this.amend((policy) => withReissued(policy, [reissued])), roles }
    })
  }

  inviteUser(terms: { quotaBytes?: number | undefined; lifeMs?: number | undefined }): Invitation {
    const { registry, addresses, clock, random } = this.options
    const recoveryId = registry.policy().policy.recovery?.id
    const expiresAtMs = terms.lifeMs === undefined ? undefined : clock.now() + terms.lifeMs
    const where = { network: this.card(), authorityAddresses: [...addresses] }
    return makeInvitation(this.key, { ...where, quotaBytes: terms.quotaBytes, expiresAtMs, recoveryId }, random)
  }

  /** A voucher that enrols one TPM as this peer. It replaces any unused voucher for the same name. */
  invitePeer(place: Place, lifeMs: number): EnrolmentVoucher {
    const { registry, clock, random } = this.options
    const checked = validate(placeSchema, place, 'the peer')
    const secret = random(secretBytes)
    registry.transaction(() => {
      if (registry.peers().some(({ name }) => name === checked.name)) {
        throw new ConflictError(`a peer is called ${checked.name} already. Choose another name, or revoke that peer.`)
      }
      registry.withdrawVouchers(checked.name)
      registry.addVoucher(voucherIdOf(secret), checked, clock.now() + lifeMs)
    })
    return { ...this.contact(), secret }
  }
}
