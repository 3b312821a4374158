import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError } from '../../crypto/errors.ts'
import { encodeRecord } from '../../crypto/record.ts'
import type { Signed } from '../../crypto/signature.ts'
import { reissuedIn, withReissued } from '../membership/added-roles.ts'
import { openPolicy, type Policy } from '../membership/policy.ts'
import type { Amendment } from './amendments.ts'
import type { Authority } from './authority.ts'

/** Ours that give a peer a role which theirs does not. */
function reissuedBeyond(ours: Policy, theirs: Policy): Signed[] {
  const known = reissuedIn(theirs)
  return [...reissuedIn(ours).values()]
    .filter(({ peer, roles }) => roles.length > (known.get(peer)?.roles.length ?? 0))
    .map(({ signed }) => signed)
}

/** What no later policy may take back: revocations, added roles, the seals' era, which peers may be in, and a recovery. */
function keepIrreversible(ours: Policy): Amendment {
  return (theirs, approvalKey) => ({
    ...withReissued(theirs, reissuedBeyond(ours, theirs)),
    revokedPeers: [...new Set([...theirs.revokedPeers, ...ours.revokedPeers])],
    revokedUsers: [...new Set([...theirs.revokedUsers, ...ours.revokedUsers])],
    recovery: theirs.recovery ?? ours.recovery,
    ...(ours.generation > theirs.generation && {
      generation: ours.generation,
      states: theirs.states.map((state) => approvalKey.approve(state, ours.generation)),
    }),
  })
}

/** Goes on from a policy that the peers hold, in place of the folder's own. */
export function goOnFrom(authority: Authority, signed: Signed): void {
  const { registry } = authority.options
  registry.transaction(() => {
    const ours = registry.policy().policy
    const theirs = openPolicy(signed, authority.key.publicKey)
    const merged = authority.amended(theirs, [keepIrreversible(ours)])
    registry.replacePolicies(signed)
    // A host that has ours ignores any other policy up to that number.
    if (theirs.number <= ours.number || !equalBytes(encodeRecord(merged), encodeRecord(theirs))) {
      authority.issue({ ...merged, number: Math.max(ours.number, theirs.number) + 1 })
    }
  })
}

/**
 * Takes in the newest policy that the peers hold. If the folder has never seen it, the folder was restored from a
 * backup, and the result says so. ConflictError if it has since signed past the peers, where neither is sure to be right.
 */
export function catchUp(authority: Authority, signed: Signed): string | undefined {
  const { registry } = authority.options
  return registry.transaction(() => {
    const ours = registry.policy().policy.number
    const theirs = openPolicy(signed, authority.key.publicKey).number
    if (theirs <= ours && !registry.hasOtherPolicy(theirs, signed)) return undefined
    if (theirs < ours) {
      throw new ConflictError(
        `the peers hold a policy ${theirs} that is not this folder's, which has gone on to ${ours}, as after a ` +
          "restore from a backup. `strew authority recover` goes on from the peers' policy, and keeps the revocations of both.",
      )
    }
    goOnFrom(authority, signed)
    return (
      `the peers hold a policy ${theirs} that this folder lacked, as after a restore from a backup, and it goes on ` +
      'from that. Its own revocations are kept. Repeat any other change that had reached no peer.'
    )
  })
}
