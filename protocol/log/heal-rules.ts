import { equalBytes } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import { allow, areDistinct, type Draft, ensure } from './draft.ts'
import type { Action, ActionOf, Committee, Seated } from './entry.ts'
import {
  consent,
  type Endorsement,
  generationOf,
  type Healed,
  type NewAuditor,
  type NewShares,
  type Order,
  type Plan,
  planHash,
  shareReceipt,
} from './plan.ts'
import { type Healing, majorityOf, type VaultState } from './state.ts'

// The rules by which key servers look after a vault with no owner. A voter's own checks do not bind the log, since one
// lying server can pass any entry off as half decided. So each change carries a majority's signed consent.

/** Every host stores the vault's state again at each entry, so it holds only a few. */
const maxChangesKept = 10

/** Else a driver could log a change long after its cause has passed, or date the log years ahead. */
const planLifeMs = 30 * 60_000

export function upgrade(draft: Draft, { format, wantsAuditor }: ActionOf<'upgrade'>): void {
  allow(draft, 'upgrade the vault', 'owner')
  const { state, hash: basis, timeMs } = draft
  ensure(state.format < format, 'a vault is upgraded once')
  state.format = format
  const order: Order = { heal: 'any', successors: [] }
  state.healing = { order, basis, renewedMs: timeMs, seatedMs: 0, without: [], cheats: [], changes: [], wantsAuditor }
}

function healingOf({ healing }: VaultState): Healing {
  ensure(healing, 'the vault is of format 1. Its owner runs `strew vault upgrade` first.')
  return healing
}

/** Notes a change, and so ends every plan that was made before it. A vault of format 1 has no plans. */
export function rebase({ state, hash: basis }: Draft, changes: Partial<Healing> = {}): void {
  state.healing &&= { ...state.healing, ...changes, basis }
}

export function order(draft: Draft, action: ActionOf<'order'>): void {
  allow(draft, 'choose how key servers are replaced', 'owner')
  healingOf(draft.state)
  rebase(draft, { order: action.order })
}

/** With one share more than the threshold, the key outlasts a holder that lied about having its own. */
export const fewestHolders = ({ servers, commitments }: Committee) => Math.min(servers.length, commitments.length + 1)

/** Those who stay are a threshold, so the newcomers of one change never are, unless the vault has no server to spare. */
export const mostLeaving = ({ servers, commitments }: Committee) => Math.max(1, servers.length - commitments.length)

export const mayBeSeated = ({ heal, successors }: Order, peer: PeerId) =>
  heal === 'any' || (heal === 'listed' && successors.includes(peer))

function checkNewShares({ committee }: VaultState, { order }: Healing, change: NewShares): void {
  const { cause, servers, leaving, holders, cheats } = change
  ensure(order.heal !== 'off', 'the owner has turned healing off')
  ensure(servers.length === committee.servers.length && areDistinct(servers), 'the number of key servers stays')
  const gone = committee.servers.filter((server, seat) => servers[seat] !== server)
  const come = servers.filter((server) => !committee.servers.includes(server))
  ensure(gone.join() === leaving.map(({ peer }) => peer).join(), 'a plan gives a reason for each seat that changes')
  ensure(come.length === gone.length && (cause === 'seats') === gone.length > 0, 'the other servers keep their seats')
  ensure(gone.length <= mostLeaving(committee), 'a threshold of the key servers stays')
  ensure(
    come.every((server) => mayBeSeated(order, server)),
    'a successor is one that the owner has listed',
  )
  ensure(holders >= fewestHolders(committee), 'enough key servers get a share')
  ensure(
    cheats.every((server) => committee.servers.includes(server)),
    'a cheat is one of the key servers',
  )
}

function checkNewAuditor({ auditor }: VaultState, { wantsAuditor, order }: Healing, { peer }: NewAuditor): void {
  ensure(wantsAuditor, 'the owner has dismissed the auditor')
  ensure(!auditor || mayBeSeated(order, peer), 'an auditor is replaced as the owner has ordered')
}

/** Checks what can be told of a plan from the log alone. */
export function checkPlan(state: VaultState, { basis, driver, change }: Plan): void {
  const healing = healingOf(state)
  ensure(equalBytes(basis, healing.basis), 'a plan is made for the vault as it is')
  ensure(state.committee.servers.includes(driver), 'one of the key servers drives a change')
  if (change.kind === 'shares') checkNewShares(state, healing, change)
  else checkNewAuditor(state, healing, change)
}

export function checkConsents(state: VaultState, plan: Plan, consents: readonly Endorsement[]): void {
  checkPlan(state, plan)
  const { servers } = state.committee
  const consenting = consent.signers(consents, planHash(state.id, plan), servers)
  ensure(consenting.length >= majorityOf(servers), 'a majority of the key servers consents to a plan')
}

/** The key servers after an action, where it changes them or their shares. */
export function committeeIn(vault: VaultId, action: Action): Seated | undefined {
  if (action.type !== 'heal') return 'committee' in action ? action.committee : undefined
  const { plan, shares } = action
  if (!shares || plan.change.kind !== 'shares') return undefined
  const { commitments } = shares
  return { servers: plan.change.servers, commitments, generation: generationOf(vault, plan, commitments) }
}

function note(draft: Draft, healed: Omit<Healed, 'seq'>): void {
  const { changes } = healingOf(draft.state)
  const last = changes.at(-1)
  const isRoutine = healed.cause === 'schedule' && last?.cause === 'schedule' && last.cheats.length === 0
  const earlier = isRoutine ? changes.slice(0, -1) : changes
  rebase(draft, { changes: [...earlier, { ...healed, seq: draft.seq }].slice(-maxChangesKept) })
}

/** A plan for new shares that comes without them only ends all plans, so that what they left behind can be erased. */
export function heal(draft: Draft, action: ActionOf<'heal'>): void {
  const { state, seq, author } = draft
  const { plan, consents, shares } = action
  const { change, timeMs } = plan
  ensure(author === plan.driver, 'the driver logs its plan')
  ensure(draft.timeMs <= Math.max(state.head.timeMs, timeMs + planLifeMs), 'a plan is logged soon after it is made')
  checkConsents(state, plan, consents)
  rebase(draft)
  if (change.kind === 'auditor') {
    ensure(!shares, 'an auditor gets no share')
    const { peer, encryptionKey: publicKey } = change
    // No device made this grant, so no bar casts doubt on it.
    state.auditor = {
      peer,
      publicKey,
      grant: new Uint8Array(0),
      seq,
      sender: publicKey,
      generation: Number.MAX_SAFE_INTEGER,
    }
    note(draft, { timeMs, cause: 'auditor', left: [], joined: [peer], cheats: [] })
    return
  }
  const committee = committeeIn(state.id, action)
  if (!committee?.generation || !shares) return
  const before = state.committee
  const isSameKey = equalBytes(present(committee.commitments[0]), present(before.commitments[0]))
  ensure(isSameKey && committee.commitments.length === before.commitments.length, 'the key and its threshold stay')
  const holders = shareReceipt.signers(shares.receipts, committee.generation, committee.servers)
  const without = committee.servers.filter((server) => !holders.includes(server))
  ensure(holders.length >= change.holders, 'enough key servers sign for their new share')
  ensure(
    without.every((server) => before.servers.includes(server)),
    'each successor signs for its share',
  )
  const { cheats, seatedMs } = healingOf(state)
  rebase(draft, {
    renewedMs: timeMs,
    seatedMs: change.leaving.length > 0 ? timeMs : seatedMs,
    without,
    cheats: committee.servers.filter((server) => cheats.includes(server) || change.cheats.includes(server)),
  })
  const joined = committee.servers.filter((server) => !before.servers.includes(server))
  note(draft, { timeMs, cause: change.cause, left: change.leaving, joined, cheats: change.cheats })
  state.committee = committee
  state.handovers = [...state.handovers, seq]
}
