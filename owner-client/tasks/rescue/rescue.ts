import { DeniedError, InvalidError, present } from '../../../crypto/errors.ts'
import { type PeerId, type UserId, userIdOf, type VaultId } from '../../../crypto/ids.ts'
import { rootKeyOf } from '../../../crypto/recovery/code.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import type { Device } from '../../../network/device.ts'
import { wakeAuditor } from '../../../protocol/audit/protocol.ts'
import type { Action } from '../../../protocol/log/entry.ts'
import { isBarred, keepMsAt, latestEpochNumber, roleOfUser, type VaultState } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'
import type { OpenVault } from '../../open-vault.ts'
import { listVersions } from '../../parts/catalog/listing.ts'
import type { EarlierKeys } from '../../parts/keys/keyring.ts'
import { announce } from '../announce.ts'
import { firstDelegation } from '../audit/delegate.ts'
import type { Member } from '../members.ts'
import { correctStatuses } from '../upkeep/release.ts'
import { dealAfter } from '../upkeep/reshare.ts'
import { type Found, findSpoiled } from './find.ts'

type Parts = Pick<
  OpenVault,
  'id' | 'session' | 'log' | 'catalog' | 'rights' | 'keyring' | 'epochs' | 'replica' | 'checkpoints'
>

export interface RescueOptions {
  recoveryCode: string
  /** The number of the first entry that may be the thief's, or a time before the theft. */
  before: number | Date
  /** The owner's devices that were not stolen, by ID. What they wrote since then stays. */
  trust?: readonly string[] | undefined
  /** For the new threshold key. By default, the vault's before the theft. */
  threshold?: { t: number; m: number } | undefined
  signal?: AbortSignal | undefined
}

export interface RescueReport {
  id: VaultId
  name: string
  /** The first entry that was in doubt. */
  before: number
  /** The devices whose writes were set aside, and in how many entries. */
  undone: { user: UserId; device: PeerId; entries: number; barred: boolean }[]
  /** Members who were removed or demoted since then, with the role that they had. A rescue grants no right. */
  formerMembers: Member[]
  /** Versions within the vault's `keep` whose data was freed, or whose key is lost. */
  lostVersions: number
  keyServers: PeerId[]
}

/** The vault before the theft, and whose later writes stay. */
interface Verdict {
  earlier: VaultState
  users: UserId[]
  spares(device: Device): boolean
}

function judge({ name, chronicle }: Found, trust: readonly string[]): Verdict {
  const { earlier, state, writes } = chronicle
  if (!earlier)
    throw new InvalidError(`nothing has happened to "${name}" since then: its last entry is ${state.head.seq}`)
  if (earlier.head.seq === 0)
    throw new InvalidError(`"${name}" did not exist then. Go back to entry 2 or a later time.`)
  const own = [...writes.values()].flatMap(({ device }) => (device.user === state.owner ? device.device : []))
  const unknown = trust.find((id) => !own.some((device) => device === id))
  if (unknown)
    throw new InvalidError(`${JSON.stringify(unknown)} is no device of yours that wrote to "${name}" since then`)
  const users = earlier.members.filter(({ role }) => role === 'writer').map(({ user }) => user)
  const barIn = ({ bars, owner }: VaultState) => bars.find(({ user }) => user === owner)?.generation ?? 0
  // The root key made such a device after the theft.
  const isNewer = ({ generation }: Device) => barIn(state) > barIn(earlier) && generation >= barIn(state)
  const spares = (device: Device) =>
    device.user === state.owner ? trust.includes(device.device) || isNewer(device) : users.includes(device.user)
  return { earlier, users, spares }
}

/** The keys from before the theft, and those that the writes which stay need, as far as they can be had. */
async function keysToCarry({ chronicle, salvage }: Found, { earlier, spares }: Verdict, signal?: AbortSignal) {
  const staying = [...chronicle.writes.values()].filter(({ device }) => spares(device))
  const wanted = new Set([latestEpochNumber(chronicle.state), ...staying.flatMap(({ epochs }) => epochs)])
  await salvage.open(wanted, signal)
  const carried: EarlierKeys = [...salvage.keys].map(([epoch, key]) => ({ epoch, key }))
  return carried.filter(({ epoch }) => epoch <= latestEpochNumber(earlier) || wanted.has(epoch))
}

/** Takes away every right that was given since `earlier`. */
function demotions(earlier: VaultState, { members }: VaultState): Action[] {
  return members.flatMap(({ user, role }): Action[] => {
    const was = earlier.members.find((member) => member.user === user)?.role ?? 'none'
    return was === role || was === 'writer' ? [] : [{ type: 'member', user, role: was }]
  })
}

/** One entry sets the thief's writes aside, and opens an epoch with the true earlier keys under a fresh threshold key. */
async function logRescue(vault: Parts, found: Found, verdict: Verdict, approver: SigningKey, options: RescueOptions) {
  const { chronicle, hints } = found
  const { earlier, users, spares } = verdict
  const { threshold, signal } = options
  const committee = await dealAfter(vault, earlier, { threshold })
  const auditor = earlier.auditor || earlier.healing?.wantsAuditor ? await firstDelegation(vault, signal) : undefined
  for (let logged = false; !logged; ) {
    const state = await vault.log.sync()
    await chronicle.read(hints, signal)
    const { action } = await vault.epochs.prepare(state, committee, await keysToCarry(found, verdict, signal))
    const spared = [...chronicle.writes.values()].map(({ device }) => device).filter(spares)
    const devices = [...new Set(spared.flatMap(({ user, device }) => (user === state.owner ? device : [])))]
    const propose = (now: VaultState, timeMs: number) => {
      if (latestEpochNumber(now) !== latestEpochNumber(state)) return undefined
      const actions: Action[] = [
        { type: 'rescue', before: earlier.head.seq + 1, users, devices },
        ...demotions(earlier, now),
        { type: 'keep', keepMs: keepMsAt(earlier, timeMs) },
        action,
      ]
      if (now.healing) actions.push({ type: 'order', order: earlier.healing?.order ?? { heal: 'off', successors: [] } })
      if (now.auditor?.seq !== earlier.auditor?.seq || (auditor && !now.auditor))
        actions.push({ type: 'delegate', auditor })
      return { actions, approver }
    }
    logged = (await vault.log.append(propose, signal)) !== undefined
    if (logged) await vault.log.tellAll([...state.committee.servers, ...committee.servers])
  }
}

async function countLost(vault: Parts): Promise<number> {
  const { catalog, session } = vault
  const { state } = vault.log
  const nowMs = session.clock.now()
  const readable = new Set<string>()
  for (const { id, epoch } of session.ledger.placements(vault.id)) if (await vault.keyring.find(epoch)) readable.add(id)
  let lost = 0
  for (const version of listVersions(catalog, {})) {
    if (!('file' in version) || (version.endedMs ?? Number.POSITIVE_INFINITY) <= nowMs - keepMsAt(state, nowMs))
      continue
    if (version.file?.content.some(({ segment }) => !readable.has(segment))) lost++
  }
  return lost
}

/** It frees and erases nothing, so it can be run again from another entry. */
export async function rescueVault(
  session: Session,
  open: (id: VaultId) => Parts,
  label: string,
  options: RescueOptions,
): Promise<RescueReport> {
  const { recoveryCode, before, trust = [], signal } = options
  if (!Number.isSafeInteger(before instanceof Date ? before.getTime() : before))
    throw new InvalidError("a rescue goes back to before an entry's number, or a time")
  if (typeof recoveryCode !== 'string') throw new InvalidError('a rescue needs the recovery code')
  const rootKey = rootKeyOf(recoveryCode)
  if (userIdOf(rootKey.publicKey) !== session.device.user) throw new DeniedError("the recovery code is another user's")

  using kept = new DisposableStack()
  const found = await findSpoiled(session, kept, { label, before, rootKey, signal })
  const { name, chronicle } = found
  const verdict = judge(found, trust)
  const { earlier, spares } = verdict
  const vault = open(chronicle.state.id)
  vault.log.hints = [...new Set([...found.hints, ...chronicle.state.committee.servers])]
  await vault.replica.distrustCheckpoint()
  await vault.log.sync()
  await vault.epochs.alone(() => logRescue(vault, found, verdict, rootKey, options))
  await Promise.all([announce(vault), wakeAuditor(session, vault.log.state, signal)])

  await vault.replica.sync()
  if (vault.catalog.profile.snapshot || vault.checkpoints.isDue) await vault.checkpoints.write(signal)
  await correctStatuses(vault, signal)
  await vault.log.publish()

  const { state } = vault.log
  const dropped = [...chronicle.writes.values()].map(({ device }) => device).filter((device) => !spares(device))
  const undone = [...Map.groupBy(dropped, ({ device }) => device)].map(([device, entries]) => {
    const first = present(entries[0])
    return { user: first.user, device, entries: entries.length, barred: isBarred(state, first) }
  })
  return {
    id: vault.id,
    name,
    before: earlier.head.seq + 1,
    undone,
    formerMembers: earlier.members.filter(({ user, role }) => roleOfUser(state, user) !== role),
    lostVersions: await countLost(vault),
    keyServers: state.committee.servers,
  }
}
