import { equalBytes } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { rootKeyOfUser } from '../../crypto/ids.ts'
import { maxEpochs, maxMembers, maxN, safetyDelayMs } from '../limits.ts'
import { type Code, writeQuorum } from '../placement.ts'
import { allow, areDistinct, type Draft, ensure } from './draft.ts'
import { type ActionOf, barRecord, type Capsule, type CodewordReceipt, type Committee, type Settings } from './entry.ts'
import { rebase } from './heal-rules.ts'
import { isCodewordReceipt } from './receipts.ts'
import { keepMsAt, latestEpochNumber, roleOfUser } from './state.ts'

/** Every host stores the vault's state again at each entry, so a writer must not be able to make it large. */
const maxPreviousKeyBytes = 256

/** What is wrong with a choice of code and threshold, if anything. */
export function flawIn({ k, n, fanout, ask }: Settings, threshold: number, servers: number): string | undefined {
  if (k > n) return `a code needs k ≤ n, and ${k}/${n} has not`
  if (threshold > servers || 2 * threshold <= servers) {
    return `a threshold is more than half of its key servers and at most all of them, and ${threshold}/${servers} is not`
  }
  if (threshold > n) return `a threshold of ${threshold} needs a code with at least ${threshold} pieces`
  if (fanout > n || ask > n) return `fanout and ask are at most the code's n, which is ${n}`
  return undefined
}

export function checkCommittee(settings: Settings, { servers, commitments }: Committee): void {
  const flaw = flawIn(settings, commitments.length, servers.length)
  ensure(!flaw, flaw ?? '')
  ensure(areDistinct(servers), 'the key servers differ')
}

export function member(draft: Draft, { user, role }: ActionOf<'member'>): void {
  allow(draft, 'change members', 'owner')
  const { state } = draft
  const before = roleOfUser(state, user)
  ensure(before !== 'owner', 'the owner stays the owner')
  state.members = state.members.filter((other) => other.user !== user)
  if (role !== 'none') state.members.push({ user, role })
  ensure(state.members.length < maxMembers, `a vault has at most ${maxMembers} members`)
  if (before && role === 'none') state.epochOpen = false
  if (before === 'writer' && role !== 'writer') state.distrustSeq = draft.seq
}

export function bar(draft: Draft, action: ActionOf<'bar'>): void {
  const { state } = draft
  const { user, generation } = barRecord.open(action.bar, (signed) => rootKeyOfUser(signed.user))
  ensure(user === draft.device?.user || draft.standing === 'owner', 'a bar comes from its user, or from the owner')
  ensure(roleOfUser(state, user), 'a bar concerns a member')
  const isNew = state.bars.every((earlier) => earlier.user !== user || earlier.generation < generation)
  ensure(isNew, 'a bar shuts out more than the one before')
  state.bars = [...state.bars.filter((earlier) => earlier.user !== user), { user, generation }]
  state.epochOpen = false
  state.distrustSeq = draft.seq
}

function signers(draft: Draft, capsule: Capsule, receipts: readonly CodewordReceipt[]) {
  for (const receipt of receipts)
    ensure(isCodewordReceipt(receipt, draft.state.id, capsule), 'each holder signs a receipt')
  return receipts.map(({ peer }) => peer)
}

/**
 * Nobody but a member can tell whether the new epoch carries the earlier keys, so the old key stays for the safety delay
 * unless the root key approves. It stays after a rescue too, which can then be run again from another entry.
 */
function handOver(draft: Draft, committee: Committee): void {
  allow(draft, 'change key servers', 'owner')
  const { state, seq, timeMs } = draft
  checkCommittee(state.settings, committee)
  ensure(state.handovers.at(-1) !== seq, 'an entry changes the key servers once')
  const isSameKey = equalBytes(present(committee.commitments[0]), present(state.committee.commitments[0]))
  ensure(!isSameKey, 'new key servers have a new threshold key')
  state.retained = state.retained.filter(({ untilMs }) => untilMs > timeMs)
  if (!draft.approved || state.rescues.at(-1)?.seq === seq) {
    const firstEpoch = state.epochs[0]?.capsule.epoch ?? 0
    state.retained.push({ seq, firstEpoch, lastEpoch: latestEpochNumber(state), untilMs: timeMs + safetyDelayMs })
  }
  state.committee = committee
  state.epochs = []
  state.handovers = [...state.handovers, seq]
  rebase(draft, { renewedMs: timeMs, without: [], cheats: [] })
}

export function openEpoch(draft: Draft, { epoch, receipts, committee }: ActionOf<'epoch'>): void {
  const { state } = draft
  ensure(epoch.capsule.epoch === latestEpochNumber(state) + 1, 'epochs are numbered in order')
  if (committee) handOver(draft, committee)
  else {
    allow(draft, 'write', 'owner', 'writer')
    ensure(!state.epochOpen || draft.standing === 'owner', 'a writer opens an epoch only after one was closed')
    ensure(epoch.earlierKeys.length <= maxPreviousKeyBytes, 'an epoch carries one earlier key')
    ensure(state.epochs.length < maxEpochs, `after ${maxEpochs} epochs the owner runs \`strew vault reshare\``)
  }
  const threshold = state.committee.commitments.length
  ensure(epoch.capsule.ciphertextHashes.length === threshold, 'a capsule has as many messages as the threshold')
  const holders = signers(draft, epoch.capsule, receipts)
  const needed = Math.max(threshold, state.settings.fanout === state.settings.n ? writeQuorum(state.settings) : 0)
  ensure(areDistinct(holders) && holders.length >= needed, 'a capsule has enough holders')
  state.epochs.push({ ...epoch, holders })
  state.epochOpen = true
}

export function moveCodewords(draft: Draft, { epoch: number, drop, add }: ActionOf<'moveCodewords'>): void {
  allow(draft, 'move codewords', 'owner', 'auditor')
  const epoch = draft.state.epochs.find(({ capsule }) => capsule.epoch === number)
  ensure(epoch, `epoch ${number} has a capsule`)
  const holders = [...epoch.holders.filter((peer) => !drop.includes(peer)), ...signers(draft, epoch.capsule, add)]
  ensure(areDistinct(holders) && holders.length <= maxN, 'a peer holds at most one codeword of a capsule')
  ensure(holders.length >= epoch.holders.length, 'a move leaves no fewer codewords')
  epoch.holders = holders
}

export function abandon(draft: Draft, { epoch: number }: ActionOf<'abandon'>): void {
  allow(draft, 'give up an epoch', 'owner')
  ensure(draft.approved, 'only the recovery code gives up an epoch')
  const { state } = draft
  const epoch = state.epochs.slice(1).find(({ capsule }) => capsule.epoch === number)
  ensure(epoch, 'the first epoch under a threshold key, and those before it, are never given up')
  epoch.abandoned = true
  if (number === latestEpochNumber(state)) state.epochOpen = false
}

export function rescue(draft: Draft, { before, users, devices }: ActionOf<'rescue'>): void {
  allow(draft, 'rescue the vault', 'owner')
  ensure(draft.approved, 'only the recovery code rescues a vault')
  const { state, seq } = draft
  ensure(before > 1 && before < seq, 'a rescue goes back to an entry after the one that named the vault')
  // Going back past an earlier rescue takes that back too.
  state.rescues = [...state.rescues.filter((earlier) => earlier.seq < before), { seq, before, users, devices }]
  state.checkpointSeq = undefined
  state.removal = undefined
  state.distrustSeq = seq
}

export function keep(draft: Draft, { keepMs }: ActionOf<'keep'>): void {
  allow(draft, 'change how long versions stay', 'owner')
  const { state, timeMs } = draft
  const currentMs = keepMsAt(state, timeMs)
  const atOnce = keepMs >= currentMs || draft.approved || state.segmentCount === 0
  state.keepMs = atOnce ? keepMs : currentMs
  state.shorterKeep = atOnce ? undefined : { keepMs, fromMs: timeMs + safetyDelayMs }
}

export function delegate(draft: Draft, { auditor }: ActionOf<'delegate'>): void {
  allow(draft, 'choose the auditor', 'owner')
  const { encryptionKey: sender, generation } = present(draft.device)
  draft.state.auditor = auditor && { ...auditor, seq: draft.seq, sender, generation }
  rebase(draft, { wantsAuditor: auditor !== undefined })
}

/** A capsule that went to all n holders still goes to all. */
export function settingsWith(settings: Settings, { k, n }: Code): Settings {
  const { fanout, ask } = settings
  return { ...settings, k, n, fanout: fanout === settings.n ? n : Math.min(fanout, n), ask: Math.min(ask, n) }
}

/** It closes the epoch, so that a segment's epoch tells its code, and an upload that is under way is coded anew. */
export function code(draft: Draft, wanted: ActionOf<'code'>): void {
  allow(draft, 'change the code', 'owner')
  const { state } = draft
  const { k, n } = state.settings
  ensure(state.format > 1, 'the vault is of format 1. Its owner runs `strew vault upgrade` first.')
  ensure(state.epochOpen, 'a code is changed once in an epoch')
  state.earlierCodes = [...state.earlierCodes, { k, n, lastEpoch: latestEpochNumber(state) }]
  state.settings = settingsWith(state.settings, wanted)
  checkCommittee(state.settings, state.committee)
  state.epochOpen = false
}

export function escrow({ state, seq }: Draft, { serial }: ActionOf<'escrow'>): void {
  ensure(seq === 0 && state.healing, 'a log is an escrow from its first entry, and of format 2')
  state.escrow = { serial }
}

export function checkpoint(draft: Draft): void {
  allow(draft, 'write a checkpoint', 'owner')
  draft.state.checkpointSeq = draft.seq
}

export function remove(draft: Draft): void {
  allow(draft, 'remove the vault', 'owner')
  const { state, timeMs } = draft
  const purged = draft.approved || state.segmentCount === 0
  state.removal = { purgeAtMs: purged ? timeMs : (state.removal?.purgeAtMs ?? timeMs + safetyDelayMs), purged }
}

export function restore(draft: Draft): void {
  allow(draft, 'restore the vault', 'owner')
  draft.state.removal = undefined
}

export function purge(draft: Draft): void {
  allow(draft, 'purge the vault', 'owner', 'auditor')
  const { removal } = draft.state
  ensure(removal && removal.purgeAtMs <= draft.timeMs, 'a removed vault waits before it is purged')
  removal.purged = true
}
