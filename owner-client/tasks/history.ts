import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { DamagedError, kindOf, messageOf, present, StrewError } from '../../crypto/errors.ts'
import { type PeerId, publicKeyOfPeer, type SegmentId, type UserId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import { formatDuration } from '../../platform/quantities.ts'
import { describeHealed } from '../../protocol/heal/describe.ts'
import { accessRecord, keyMethods, maxAccessPage } from '../../protocol/keys/protocol.ts'
import type { Decided } from '../../protocol/log/ballots.ts'
import type { Action } from '../../protocol/log/entry.ts'
import { ForkError } from '../../protocol/log/forks.ts'
import { Ledger } from '../../protocol/log/ledger.ts'
import { logMethods, maxPageBytes, maxPageEntries } from '../../protocol/log/protocol.ts'
import type { Outcome } from '../../protocol/log/rules.ts'
import { isUndone, latestEpochNumber, type VaultState } from '../../protocol/log/state.ts'
import { type Failure, gather, nameOf, shortfall } from '../../protocol/quorum.ts'
import type { OpenVault } from '../open-vault.ts'
import { type Changes, openChanges } from '../parts/catalog/changes.ts'
import { sizeOf } from '../parts/content.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'warn' | 'keyring' | 'replica'>

const maxAccessesPerServer = 100 * maxAccessPage

/** An entry whose signature, rules, receipts and decision have all been checked. */
export interface HistoryEntry {
  seq: number
  hash: string
  timeMs: number
  /** Undefined for the auditor and for a key server. */
  user: UserId | undefined
  device: PeerId
  /** The public part, in words. */
  actions: string[]
  files: { path: string; size: number; deleted: boolean }[]
  receipts: { segment: SegmentId; peer: PeerId; row: number }[]
  /** The key servers whose votes decided it. */
  signedBy: PeerId[]
}

/** A key server's signed record that it gave a device a decryption share. It keeps one an hour for each device. */
export interface Access {
  server: PeerId
  user: UserId
  device: PeerId
  epoch: number
  timeMs: number
}

export interface History {
  entries: HistoryEntry[]
  accesses: Access[]
}

function inWords(vault: Parts, action: Action, { head, healing }: VaultState): string {
  const names = (peers: readonly PeerId[]) => peers.map((peer) => nameOf(vault.session.directory, peer)).join(' ')
  if ('segments' in action)
    return `${action.type} ${action.segments.length} segment${action.segments.length === 1 ? '' : 's'}`
  const healed = healing?.changes.find(({ seq }) => seq === head.seq)
  // biome-ignore format: a table
  switch (action.type) {
    case 'create': return `create on ${names(action.committee.servers)}`
    case 'member': return action.role === 'none' ? `unshare ${action.user}` : `share with ${action.user} as ${action.role}`
    case 'bar': return 'bar earlier devices'
    case 'epoch': return `open epoch ${action.epoch.capsule.epoch}${action.committee ? ` on ${names(action.committee.servers)}` : ''}`
    case 'store': return `store ${action.stored.length} segment${action.stored.length === 1 ? '' : 's'}`
    case 'rescue': return `rescue: go back to before entry ${action.before}`
    case 'keep': return `keep versions for ${formatDuration(action.keepMs)}`
    case 'delegate': return action.auditor ? `delegate audits to ${names([action.auditor.peer])}` : 'dismiss the auditor'
    case 'move': return `move pieces of ${action.segment} from [${names(action.drop)}] to [${names(action.add.map(({ peer }) => peer))}]`
    case 'moveCodewords': return `move codewords of epoch ${action.epoch}`
    case 'upgrade': return `use format ${action.format}`
    case 'order': return action.order.heal === 'listed' ? `heal with ${names(action.order.successors)}` : `heal ${action.order.heal}`
    case 'code': return `use the code ${action.k}/${action.n}`
    case 'heal': return healed ? describeHealed(vault.session.directory, healed) : 'end the unfinished changes of shares'
    default: return action.type
  }
}

async function describe(
  vault: Parts,
  { body, state, user }: Outcome,
  { entry, decision }: Decided,
): Promise<HistoryEntry> {
  const actions = body.actions.map((action) => inWords(vault, action, state))
  const key = entry.secret && (await vault.keyring.find(latestEpochNumber(state)))
  let changes: Changes = {}
  try {
    if (entry.secret) changes = openChanges(present(key), entry.secret)
  } catch {
    actions.push('(its encrypted part is unreadable)')
  }
  if (entry.secret && user && isUndone(vault.log.state, body.seq, user, body.author))
    actions.push('(undone by a rescue)')
  if (changes.expire) actions.push('forget old versions')
  if (changes.relocations) actions.push('copy live data to new segments')
  const receipts = body.actions.flatMap((action) => {
    if (action.type === 'move') return action.add.map((receipt) => ({ ...receipt, segment: action.segment }))
    if (action.type !== 'store') return []
    return action.stored.flatMap(({ segment, receipts }) =>
      receipts.map((receipt) => ({ ...receipt, segment: segment.id })),
    )
  })
  return {
    seq: body.seq,
    hash: toHex(state.head.hash),
    timeMs: body.timeMs,
    user,
    device: body.author,
    actions,
    files: (changes.files ?? []).map(({ path, file }) => ({ path, size: sizeOf(file?.content ?? []), deleted: !file })),
    receipts: receipts.map(({ segment, peer, point }) => ({ segment, peer, row: point })),
    signedBy: decision?.votes.map(({ server }) => server) ?? [],
  }
}

/** Replays the whole log from its first entry, trusting neither the index nor any checkpoint, up to our own head. */
async function verifyLog(vault: Parts, everServed: Set<PeerId>, signal?: AbortSignal): Promise<HistoryEntry[]> {
  const { head, committee } = vault.log.state
  let latest: Outcome | undefined
  using ledger = Ledger.temporary({
    keepsHistory: false,
    needsSecrets: true,
    onEntry: (outcome) => (latest = outcome),
  })
  const entries: HistoryEntry[] = []
  const failures: Failure[] = []
  for (const server of committee.servers) {
    try {
      while (entries.length <= head.seq) {
        const request = {
          vault: vault.id,
          from: entries.length,
          limit: Math.min(maxPageEntries, head.seq + 1 - entries.length),
        }
        const page = await call(vault.session, server, logMethods.read, request, {
          signal,
          expectBytes: maxPageBytes / 8,
        })
        if (page.entries.length === 0) throw new DamagedError(`its log ends before entry ${entries.length}`)
        for (const decided of page.entries.slice(0, request.limit)) {
          if (ledger.append(vault.id, [decided]) === 0) throw new DamagedError('it repeated an entry')
          for (const peer of present(latest).state.committee.servers) everServed.add(peer)
          entries.push(await describe(vault, present(latest), decided))
        }
      }
    } catch (error) {
      if (!(error instanceof StrewError) || entries.length !== (ledger.state(vault.id)?.head.seq ?? -1) + 1) throw error
      failures.push({ peer: server, error })
    }
  }
  const last = entries[head.seq]
  if (!last)
    throw shortfall(vault.session.directory, {
      wanted: 'key servers needed gave the whole log',
      needed: 1,
      reached: 0,
      failures,
    })
  if (last.hash !== toHex(head.hash))
    throw new ForkError(vault.id, `has forked: a key server has another history up to entry ${head.seq}`, 0)
  return entries
}

async function accessesAt(vault: Parts, server: PeerId, signal?: AbortSignal): Promise<Access[]> {
  const accesses: Access[] = []
  while (accesses.length < maxAccessesPerServer) {
    const { records } = await call(
      vault.session,
      server,
      keyMethods.accesses,
      { vault: vault.id, skip: accesses.length },
      { signal },
    )
    for (const signed of records) {
      const { vault: id, ...access } = accessRecord.open(signed, publicKeyOfPeer(server))
      if (id !== vault.id) throw new DamagedError("it gave another vault's record")
      accesses.push({ server, ...access })
    }
    if (records.length < maxAccessPage) break
  }
  return accesses
}

/** Verifies a vault's whole history, and asks every key server, not only a majority, whether it holds the same. */
export async function readHistory(vault: Parts, signal?: AbortSignal): Promise<History> {
  const state = await vault.replica.sync()
  const { servers } = state.committee
  const everServed = new Set<PeerId>()
  const entries = await verifyLog(vault, everServed, signal)
  const { replies, failures } = await gather([...everServed], async (server) => {
    if (servers.includes(server)) {
      const { seq, hash } = await call(
        vault.session,
        server,
        logMethods.head,
        { vault: vault.id, seq: state.head.seq },
        { signal },
      )
      if (seq >= state.head.seq && !(hash && equalBytes(hash, state.head.hash)))
        await vault.log.forks.expose(server, state.head.seq)
      // A server votes for an entry only when it has the one before.
      const signed = entries.findLast(({ signedBy }) => signedBy.includes(server))?.seq ?? 0
      if (seq < signed - 1)
        vault.warn(`was rolled back: it signed entry ${signed}, and its log now ends at ${seq}`, server)
    }
    return accessesAt(vault, server, signal)
  })
  for (const { peer, error } of failures) {
    if (error instanceof ForkError) throw error
    if (servers.includes(peer) || kindOf(error) === 'damaged')
      vault.warn(`gave no record of its shares: ${messageOf(error)}`, peer)
  }
  return { entries, accesses: replies.flatMap(({ value }) => value).sort((a, b) => a.timeMs - b.timeMs) }
}
