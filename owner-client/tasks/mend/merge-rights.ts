import type { UserId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { type Action, barRecord } from '../../../protocol/log/entry.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'
import { newestBar } from '../recovery/account.ts'
import type { Chain, RoleChange } from './survey.ts'

type Role = RoleChange['role']
const ranks: Role[] = ['none', 'reader', 'writer']
const lower = (a: Role, b: Role) => (ranks.indexOf(a) < ranks.indexOf(b) ? a : b)

/** The members, bars and settings on a branch that is not the chosen one. */
export interface Side {
  rights: Pick<VaultState, 'members' | 'bars'> & Partial<Pick<VaultState, 'keepMs' | 'auditor'>>
  /** Its last entry in common with the chosen branch. */
  sharedSeq: number
  /** A side that is only a storage peer's word can take a right away, and never give one. */
  isVerified: boolean
}

const roleIn = ({ members }: Side['rights'], user: UserId): Role =>
  members.find((member) => member.user === user)?.role ?? 'none'
const barIn = ({ bars }: Side['rights'], user: UserId) => bars.find((bar) => bar.user === user)?.generation ?? 0

/** What a side says a user's role should be now. Where both branches have changed it, the lesser one holds. */
function roleBy(side: Side, { state, roleChanges }: Chain, ruledSeq: number, user: UserId): Role | undefined {
  const changes = roleChanges.filter((change) => change.user === user)
  const before = changes.findLast(({ seq }) => seq <= side.sharedSeq)?.role ?? 'none'
  const changedSeq = changes.at(-1)?.seq ?? 0
  const theirs = roleIn(side.rights, user)
  // What the owner has decided since an earlier mend of that same fork stands.
  if (theirs === before || (ruledSeq > side.sharedSeq && changedSeq > ruledSeq)) return undefined
  // Whoever has lost their rights since the fork may have written that side.
  const mayGive = side.isVerified && Math.max(changedSeq, state.distrustSeq) <= side.sharedSeq
  return mayGive ? theirs : lower(theirs, roleIn(state, user))
}

/** The longest `keep` holds, and an auditor stays only if no branch has let it go since the fork. */
function safeguards(state: VaultState, sides: readonly Side[], ruledSeq: number): Action[] {
  const news = sides.filter(({ isVerified, sharedSeq }) => isVerified && ruledSeq <= sharedSeq)
  const keepMs = Math.max(state.keepMs, ...news.map(({ rights }) => rights.keepMs ?? 0))
  const { auditor } = state
  // One with no grant was put in its place by the key servers, which is no word of the owner's against it.
  const owners = news.filter(({ rights }) => rights.auditor?.grant.length !== 0)
  const isDismissed =
    auditor && owners.some(({ rights, sharedSeq }) => auditor.seq <= sharedSeq && rights.auditor?.peer !== auditor.peer)
  return [
    ...(keepMs > state.keepMs ? [{ type: 'keep', keepMs } as const] : []),
    ...(isDismissed ? [{ type: 'delegate', auditor: undefined } as const] : []),
  ]
}

/** The actions that bring the other branches' changes of members, bars and safeguards into the chosen one. */
export async function mergeRights(
  session: Session,
  rootKey: SigningKey,
  chosen: Chain,
  sides: readonly Side[],
  { ruledSeq, witnessesNeeded }: { ruledSeq: number; witnessesNeeded: number },
): Promise<Action[]> {
  const { state } = chosen
  const believed = <T>(claims: { side: Side; claim: T }[]) => {
    const isWitnessed = claims.filter(({ side }) => !side.isVerified).length >= witnessesNeeded
    return claims.filter(({ side }) => side.isVerified || isWitnessed)
  }
  const users = new Set(
    [state, ...sides.map(({ rights }) => rights)].flatMap(({ members }) => members.map(({ user }) => user)),
  )
  const actions: Action[] = []
  for (const user of [state.owner, ...users]) {
    const isOwner = user === state.owner
    const ours = roleIn(state, user)
    const roles = isOwner
      ? []
      : believed(
          sides.flatMap((side) => {
            const claim = roleBy(side, chosen, ruledSeq, user)
            return claim && (side.isVerified || claim !== ours) ? { side, claim } : []
          }),
        )
    let role = roles.length > 0 ? roles.map(({ claim }) => claim).reduce(lower) : ours

    const bars = believed(
      sides
        .map((side) => ({ side, claim: barIn(side.rights, user) }))
        .filter(({ claim }) => claim > barIn(state, user)),
    )
    // Storage peers must not be able to shut out the owner's own device.
    const isPlausible = ({ side, claim }: (typeof bars)[number]) =>
      side.isVerified || !isOwner || claim <= session.device.generation
    const generation = Math.max(0, ...bars.filter(isPlausible).map(({ claim }) => claim))
    const signed = async () => {
      if (isOwner) return barRecord.sign(rootKey, { user, generation })
      const kept = await newestBar(session, user)
      return kept && kept.generation >= generation ? kept.bar : undefined
    }
    const needsBar = generation > 0 && (isOwner || role !== 'none')
    const bar = needsBar ? await signed() : undefined
    // Without the member's signed bar, only their removal shuts out the devices that they barred.
    if (needsBar && !bar) role = 'none'
    if (role !== ours) actions.push({ type: 'member', user, role })
    if (bar) actions.push({ type: 'bar', bar })
  }
  return [...actions, ...safeguards(state, sides, ruledSeq)]
}
