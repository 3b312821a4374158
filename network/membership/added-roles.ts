// A role is added by a new certificate that travels in the policy, so it reaches a peer that is off, with no authority
// being served, and outlives the authority's folder. Roles are never taken away, so two accounts of them simply add up.
import type { PeerId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { type Role, roles } from '../transport.ts'
import { type PeerCertificate, peerCertificate } from './certificate.ts'
import type { Policy } from './policy.ts'

export const allRolesOf = (...lists: (readonly Role[] | undefined)[]): Role[] =>
  roles.filter((role) => lists.some((list) => list?.includes(role)))

export interface Reissued extends PeerCertificate {
  signed: Signed
}

/** The policy's own signature covers them. */
export function reissuedIn({ certificates = [] }: Policy): Map<PeerId, Reissued> {
  const opened = certificates.map((signed) => ({ ...peerCertificate.peek(signed), signed }))
  return new Map(opened.map((reissued) => [reissued.peer, reissued]))
}

/** The policy with these certificates, each in place of its peer's earlier one, and without those of the revoked. */
export function withReissued(policy: Policy, certificates: readonly Signed[]): Policy {
  if (certificates.length === 0) return policy
  const all = reissuedIn({ ...policy, certificates: [...(policy.certificates ?? []), ...certificates] })
  const kept = [...all.values()].filter(({ peer }) => !policy.revokedPeers.includes(peer))
  return { ...policy, certificates: kept.map(({ signed }) => signed) }
}
