import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { publicKeyOfPeer, rootKeyOfUser, type SegmentId, type UserId } from '../../crypto/ids.ts'
import { claimedVersion } from '../../crypto/record.ts'
import { verifies } from '../../crypto/signature.ts'
import { type Device, openDeviceCertificate } from '../../network/device.ts'
import { maxEntryBytes } from '../limits.ts'
import { allow, type Draft, ensure } from './draft.ts'
import {
  type Action,
  approvalClaim,
  approvalLabel,
  type Entry,
  type EntryBody,
  entryBytes,
  entryHash,
  entryRecord,
  secretHash,
  vaultIdOf,
} from './entry.ts'
import * as healing from './heal-rules.ts'
import * as segments from './segment-rules.ts'
import {
  roleOfDevice,
  type SegmentLookup,
  type SegmentState,
  type Standing,
  standingOfPeer,
  type VaultState,
} from './state.ts'
import * as vaults from './vault-rules.ts'

/** What an entry does to a vault. */
export interface Outcome {
  body: EntryBody
  standing: Standing
  user: UserId | undefined
  state: VaultState
  changed: ReadonlyMap<SegmentId, SegmentState>
}

/** While a removed vault waits to be purged it is kept in repair, and it can be taken back from a thief. */
const allowedWhileRemoved: Action['type'][] = [
  'remove',
  'restore',
  'purge',
  'bar',
  'rescue',
  'move',
  'moveCodewords',
  'tag',
  'void',
  'heal',
  'order',
]

const allowedAtFirst: Action['type'][] = ['upgrade', 'order', 'escrow']

function act(draft: Draft, action: Action): void {
  const { removal } = draft.state
  ensure(!removal || (!removal.purged && allowedWhileRemoved.includes(action.type)), 'the vault was removed')
  ensure(!draft.state.escrow || action.type === 'heal', "an escrow's log only heals")
  // biome-ignore format: a table
  switch (action.type) {
    case 'create': ensure(false, 'only the first entry creates the vault'); break
    case 'member': vaults.member(draft, action); break
    case 'bar': vaults.bar(draft, action); break
    case 'epoch': vaults.openEpoch(draft, action); break
    case 'moveCodewords': vaults.moveCodewords(draft, action); break
    case 'abandon': vaults.abandon(draft, action); break
    case 'rescue': vaults.rescue(draft, action); break
    case 'keep': vaults.keep(draft, action); break
    case 'delegate': vaults.delegate(draft, action); break
    case 'checkpoint': vaults.checkpoint(draft); break
    case 'remove': vaults.remove(draft); break
    case 'restore': vaults.restore(draft); break
    case 'purge': vaults.purge(draft); break
    case 'store': segments.store(draft, action); break
    case 'renew': segments.renew(draft, action); break
    case 'refer': segments.refer(draft, action); break
    case 'retire': segments.retire(draft, action); break
    case 'condemn': segments.condemn(draft, action); break
    case 'release': segments.release(draft, action); break
    case 'void': segments.voidUploads(draft, action); break
    case 'move': segments.move(draft, action); break
    case 'tag': segments.tag(draft, action); break
    case 'upgrade': healing.upgrade(draft, action); break
    case 'order': healing.order(draft, action); break
    case 'code': vaults.code(draft, action); break
    case 'escrow': vaults.escrow(draft, action); break
    case 'heal': healing.heal(draft, action); break
    default: action satisfies never
  }
}

function actAll(draft: Draft, actions: readonly Action[], entry: Entry): void {
  for (const action of actions) act(draft, action)
  ensure(claimedVersion(entry.signed.body) === draft.state.format, "an entry is in the vault's format")
}

/** Checks all that an entry says about itself. Its encrypted part may be absent. */
export function openEntry(entry: Entry): { body: EntryBody; device: Device | undefined } {
  ensure(entryBytes(entry) <= maxEntryBytes, `an entry has at most ${maxEntryBytes} bytes`)
  const body = entryRecord.open(entry.signed, ({ author }) => publicKeyOfPeer(author))
  const device = body.certificate && openDeviceCertificate(body.certificate)
  ensure(!device || device.device === body.author, "the certificate is the author's")
  const secretFits = !entry.secret || (body.secretHash && equalBytes(body.secretHash, secretHash(entry.secret)))
  ensure(secretFits, 'the encrypted part is the one that was signed')
  return { body, device }
}

function headOf(entry: Entry, { seq, timeMs, author, proposer }: EntryBody): VaultState['head'] {
  return { seq, hash: entryHash(entry), timeMs, author, proposer }
}

/** The state that a log's first entry creates. */
export function applyFirstEntry(entry: Entry): Outcome {
  const { body, device } = openEntry(entry)
  const [create, ...others] = body.actions
  const creates = body.seq === 0 && create?.type === 'create' && !body.secretHash
  const onlyCreates = others.every(({ type }) => allowedAtFirst.includes(type))
  ensure(creates && onlyCreates && device, 'the first entry creates the vault, and does nothing else')
  const { settings, committee, keepMs } = create
  vaults.checkCommittee(settings, committee)
  const state: VaultState = {
    id: vaultIdOf(entry),
    head: headOf(entry, body),
    owner: device.user,
    settings,
    format: 1,
    earlierCodes: [],
    committee,
    members: [],
    bars: [],
    distrustSeq: 0,
    epochs: [],
    epochOpen: false,
    keepMs,
    segmentCount: 0,
    handovers: [],
    retained: [],
    rescues: [],
  }
  const changed = new Map<SegmentId, SegmentState>()
  const by = { standing: 'owner', device, approved: false } as const
  actAll({ ...state.head, ...by, state, segment: () => undefined, changed }, others, entry)
  return { body, standing: 'owner', user: device.user, state, changed }
}

/**
 * The one function that validates entries, on clients and on every kind of peer. It changes none of its inputs. With
 * `asOfMs` it tells what the entry would do if that were its time.
 */
export function applyEntry(before: VaultState, lookUp: SegmentLookup, entry: Entry, asOfMs?: number): Outcome {
  const { body, device } = openEntry(entry)
  const { seq, timeMs, previous, approval } = body
  ensure(seq === before.head.seq + 1 && equalBytes(previous, before.head.hash), 'an entry follows the one before')
  ensure(timeMs >= before.head.timeMs, 'time does not run backwards')
  ensure(!before.removal?.purged, 'the vault was removed')

  const standing = device ? roleOfDevice(before, device) : standingOfPeer(before, body.author)
  if (!standing) throw new DeniedError("the entry's author is not a member of this vault")
  const approved = approval !== undefined
  ensure(
    !approved || verifies(rootKeyOfUser(before.owner), approvalLabel, approvalClaim(body), approval),
    "approval is the owner's",
  )

  const state: VaultState = { ...before, epochs: before.epochs.map((epoch) => ({ ...epoch })) }
  state.removal &&= { ...state.removal }
  const changed = new Map<SegmentId, SegmentState>()
  const segment: SegmentLookup = (id) => changed.get(id) ?? lookUp(id)
  const head = headOf(entry, body)
  const draft: Draft = { ...head, state, segment, changed, timeMs: asOfMs ?? timeMs, standing, device, approved }
  actAll(draft, body.actions, entry)

  ensure(body.actions.length > 0 || body.secretHash, 'an entry does something')
  if (body.secretHash) {
    allow(draft, 'write', 'owner', 'writer')
    ensure(!state.removal, 'the vault was removed')
    ensure(state.epochOpen, 'nothing is added to a closed epoch')
  }
  state.head = head
  return { body, standing, user: device?.user, state, changed }
}
