import { equalBytes } from '../../../crypto/bytes.ts'
import { InvalidError, kindOf, present } from '../../../crypto/errors.ts'
import type { PeerId, SegmentId, UserId, VaultId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { wakeAuditor } from '../../../protocol/audit/protocol.ts'
import { type Action, entryRecord } from '../../../protocol/log/entry.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { vaultTopic } from '../../../protocol/log/protocol.ts'
import type { Epoch, VaultState } from '../../../protocol/log/state.ts'
import { provenSeq } from '../../../protocol/log/witnesses.ts'
import { describeFailures, shortfall } from '../../../protocol/quorum.ts'
import { maxFilesPerEntry } from '../../files/trees.ts'
import type { OpenVault } from '../../open-vault.ts'
import { versionOf } from '../../parts/catalog/catalog.ts'
import { openWithRootKey } from '../../parts/keys/open-with-root-key.ts'
import { announce, holdersOf } from '../announce.ts'
import { vaultStatus } from '../audit/status.ts'
import { type Approval, approverOf } from '../upkeep/approval.ts'
import { reshare } from '../upkeep/reshare.ts'
import type { Homecoming } from './homecoming.ts'
import { openLostBranch } from './lost-branch.ts'
import { addTo, type Merged, mergeFiles } from './merge-files.ts'
import { mergeRights, type Side } from './merge-rights.ts'
import { damagedBranch, type OwnBranch, ownBranches } from './own-branches.ts'
import { rule } from './rule.ts'
import { Stock } from './stock.ts'
import { type Chain, ignoreForeseen, Survey, sharedSeqOf } from './survey.ts'
import { askWitnesses, givenUpElsewhere, refreshViews, testimonies, witnessesNeeded } from './testimony.ts'

type Parts = Omit<OpenVault, 'writes' | 'checkpoints' | 'scratch' | 'downloader'>

const maxSegmentsPerEntry = 10_000

export interface MendOptions extends Approval {
  signal?: AbortSignal | undefined
}

export interface MendReport extends Merged {
  id: VaultId
  name: string
  /** The entry that ended a fork or a rollback. Null where there was none to end. */
  entry: number | null
  /** The roles that were brought over from another branch. */
  members: { user: UserId; role: 'reader' | 'writer' | 'none' }[]
  /** Key servers that were not heard. They may know more writes, which another mend keeps once they are back. */
  absent: PeerId[]
}

interface Mending {
  vault: Parts
  rootKey: SigningKey
  survey: Survey
  /** Every storage peer that may have something of the vault. */
  peers: PeerId[]
  signal: AbortSignal | undefined
}

const soundLedgers = (own: readonly OwnBranch[]) => own.flatMap(({ ledger, isDamaged }) => (isDamaged ? [] : ledger))

const membersIn = (actions: readonly Action[]) =>
  actions.flatMap((action) => (action.type === 'member' ? { user: action.user, role: action.role } : []))

async function sideOf(vault: VaultId, ledger: Ledger, chosen: Ledger): Promise<Side> {
  return { rights: present(ledger.state(vault)), sharedSeq: await sharedSeqOf(vault, ledger, chosen), isVerified: true }
}

/** Step 1: finds every branch, chooses one, and rules for it if there is any doubt. */
async function chooseBranch({ vault, rootKey, survey, peers, signal }: Mending, own: readonly Ledger[]) {
  const { id, session, log } = vault
  const stuck = await log.sync().then(() => undefined, ignoreForeseen)
  await log.flush()
  // The witnesses come first: what they have learnt by now, a key server has too, unless it has lost it.
  const said = await askWitnesses(session, log.state, peers, signal)
  const named = await session.directory.providers(vaultTopic(id), signal).catch(() => [])
  await survey.look(
    [...log.state.committee.servers, ...log.hints, ...named, ...said.flatMap(({ value }) => value.servers)],
    signal,
  )
  const [best, rival] = survey.rivals
  if (!best)
    throw shortfall(session.directory, {
      wanted: 'key servers needed gave their log',
      needed: 1,
      reached: 0,
      failures: survey.failures,
    })

  const chosen = await survey.openable(best, signal)
  const { state } = chosen
  const isRotten = log.ledger.isRotten(id)
  const others = [...(isRotten ? [] : [log.ledger]), ...own, ...survey.chains.map(({ ledger }) => ledger)].filter(
    (ledger) => !chosen.ledger.has(id, present(ledger.state(id)).head),
  )
  const heard = await testimonies(session, id, said, chosen.ledger, others)
  const sides: Side[] = heard.flatMap(({ rights, sharedSeq }) =>
    rights ? { rights, sharedSeq, isVerified: false } : [],
  )
  for (const ledger of others) sides.push(await sideOf(id, ledger, chosen.ledger))
  const needed = witnessesNeeded(state)
  const actions = await mergeRights(session, rootKey, chosen, sides, {
    ruledSeq: survey.ruling?.seq ?? 0,
    witnessesNeeded: needed,
  })
  const givenUp = await givenUpElsewhere(
    session,
    chosen,
    others,
    heard.map(({ peer }) => peer),
  )

  const heads = [...survey.heads.values()]
  const laters = heads.flatMap(({ later }) =>
    later && provenSeq(later, state, survey.ruling) ? entryRecord.peek(later.entry.signed) : [],
  )
  const lastKnownSeq = Math.max(state.head.seq, ...others.map((ledger) => present(ledger.state(id)).head.seq))
  const witnessed = heard.map(({ unknownEntries }) => unknownEntries).sort((a, b) => b - a)[needed - 1] ?? 0
  const unknownEntries = Math.max(witnessed, ...laters.map(({ seq }) => seq - lastKnownSeq))
  const isInDoubt =
    stuck ||
    rival ||
    chosen !== best ||
    others.includes(log.ledger) ||
    heard.length >= needed ||
    laters.length > 0 ||
    heads.some(({ unsure }) => unsure)
  if (isInDoubt) {
    const latestMs = Math.max(
      ...[state, ...others.map((ledger) => present(ledger.state(id)))].map(({ head }) => head.timeMs),
      ...laters.map(({ timeMs }) => timeMs),
    )
    const voters = await rule(session, rootKey, survey, { chosen, actions, latestMs }, signal)
    log.hints = state.committee.servers
    for (const server of voters)
      if (!isRotten && !log.ledger.has(id, present(chosen.ledger.state(id)).head))
        await log.consult(server, { signal }).catch(ignoreForeseen)
  } else if (actions.length > 0) await log.append(() => ({ actions }), signal)
  await vault.replica.syncLog()
  return { chosen, entry: isInDoubt ? state.head.seq + 1 : null, members: membersIn(actions), givenUp, unknownEntries }
}

/** An entry that raced the ruling is in a branch that a key server has just set aside. Brings over its rights. */
async function lookAgain({ vault, rootKey, survey, signal }: Mending, chosen: Chain): Promise<MendReport['members']> {
  const { id, session, log } = vault
  const seen = [...survey.chains]
  await survey.look(survey.servers, signal)
  const state = await log.sync()
  const late = survey.chains.filter((chain) => !seen.includes(chain) && !log.ledger.has(id, chain.state.head))
  const sides = await Promise.all(late.map(({ ledger }) => sideOf(id, ledger, log.ledger)))
  const actions = await mergeRights(session, rootKey, { ...chosen, state }, sides, { ruledSeq: 0, witnessesNeeded: 1 })
  if (actions.length > 0) await log.append(() => ({ actions }), signal)
  return membersIn(actions)
}

function openEpochAnywhere(
  { vault, rootKey, peers, signal }: Mending,
  { committee }: VaultState,
  { capsule, holders }: Epoch,
) {
  // Where the branches have the same key, the chosen one's shares are those that stay.
  const chosen = vault.log.state.committee
  const isSameKey = equalBytes(present(chosen.commitments[0]), present(committee.commitments[0]))
  const sought = { capsule, committee: isSameKey ? chosen : committee, holders: [...new Set([...holders, ...peers])] }
  return openWithRootKey(vault.session, rootKey, vault.log.state, sought, signal)
}

/** Step 2: opens the vault's key, though its codewords may have moved on a lost branch, and starts a new epoch. */
async function renewKeys(mending: Mending, isRuled: boolean, approval: Approval): Promise<void> {
  const { vault } = mending
  const { state } = vault.log
  const latest = present(state.epochs.at(-1))
  const shortage = await vault.keyring.find(latest.capsule.epoch).then(() => undefined, ignoreForeseen)
  const key = shortage && (await openEpochAnywhere(mending, state, latest))
  if (key) vault.keyring.add(key)
  await vault.replica.sync()
  // This device may have the key of a capsule that no longer opens.
  const isShort = shortage || (isRuled && (await vaultStatus(vault, mending)).checks.codewords === 'unreadable')
  if (isShort) await reshare(vault, approval)
  // Someone who was a member on the other branch alone may know the open epoch's key.
  else if (isRuled) await vault.epochs.writable(true)
}

/** Step 4: gives up the segments that a lost branch has freed, and returns the files that still needed them. */
async function giveUp({ vault, rootKey, signal }: Mending, segments: readonly SegmentId[]): Promise<Merged['lost']> {
  const { log, catalog, committer } = vault
  const lost: Merged['lost'] = []
  for (let at = 0; at < segments.length; at += maxSegmentsPerEntry) {
    const some = segments.slice(at, at + maxSegmentsPerEntry)
    const currentPaths = () => [
      ...new Set(
        some.flatMap((id) =>
          catalog
            .usersOf(id)
            .filter(({ ended_ms }) => ended_ms === null)
            .map((row) => versionOf(row).path),
        ),
      ),
    ]
    for (let paths: string[] = []; ; ) {
      const deletions = () => {
        paths = currentPaths().slice(0, maxFilesPerEntry)
        return paths.map((path) => ({ path }))
      }
      await committer.commit(undefined, deletions, signal)
      if (paths.length === 0) break
      lost.push(
        ...paths.map((path) => ({ path, reason: 'a lost entry replaced or moved it, and its data was then freed' })),
      )
    }
    await log.append(() => {
      const placed = some.filter((id) => ['live', 'retired'].includes(log.placement(id)?.status ?? ''))
      const actions: Action[] = [
        { type: 'retire', segments: placed },
        { type: 'release', segments: placed },
      ]
      return placed.length > 0 ? { actions, approver: rootKey } : undefined
    }, signal)
  }
  return lost
}

async function mendAsOwner(vault: Parts, rootKey: SigningKey, options: MendOptions): Promise<MendReport> {
  const { id, session, log, naming } = vault
  const { signal } = options
  using opened = new DisposableStack()
  const survey = opened.use(new Survey(session, id))
  const storage = (await session.directory.survey(signal)).filter(
    ({ roles, state }) => roles.includes('storage') && state !== 'refused' && state !== 'unreachable',
  )
  // A rotten ledger is read afresh only after the ruling, and cannot name the holders until then.
  const isRotten = log.ledger.isRotten(id)
  const mending = {
    vault,
    rootKey,
    survey,
    signal,
    peers: [...new Set([...(isRotten ? [] : holdersOf(vault)), ...storage.map((peer) => peer.id)])],
  }

  const choose = async () => {
    using earlier = new DisposableStack()
    const own = (await Array.fromAsync(ownBranches(session, id))).map((branch) => earlier.use(branch))
    return await chooseBranch(mending, soundLedgers(own))
  }
  const { chosen, entry, members, givenUp, unknownEntries } = await choose()
  if (isRotten) mending.peers = [...new Set([...holdersOf(vault), ...mending.peers])]
  // A storage peer on a lost branch would refuse an epoch whose number that branch has used.
  if (entry !== null) await refreshViews(session, log.state, mending.peers, signal)
  await renewKeys(mending, entry !== null, options)

  // Step 3: the writes of every other branch become versions.
  const merged: Merged = { kept: [], deleted: [], lost: [] }
  if (entry !== null) members.push(...(await lookAgain(mending, chosen)))
  await vault.replica.sync()
  const own = (await Array.fromAsync(ownBranches(session, id))).map((branch) => opened.use(branch))
  const branches = [...soundLedgers(own), ...survey.chains.map(({ ledger }) => ledger)]
  if (own.some(({ isDamaged }) => isDamaged)) merged.lost.push(damagedBranch)
  const stock = await Stock.take(vault, [log.ledger, ...branches], mending.peers, signal)
  await stock.reclaim(vault, signal)
  const isReadable = (segment: SegmentId) => {
    const placement = log.placement(segment)
    if (!placement) return false
    // A holder that is away has, or will have, freed what another branch gave up.
    return (givenUp.has(segment) ? stock.countOf(segment) : stock.holdersOf(placement).length) >= placement.k
  }
  const reach = {
    stock,
    signal,
    openEpoch: (state: VaultState, epoch: Epoch) => openEpochAnywhere(mending, state, epoch),
  }
  const headOf = (ledger: Ledger) => present(ledger.state(id)).head
  const losers = branches.filter(
    (ledger) => !chosen.ledger.has(id, headOf(ledger)) && !log.ledger.has(id, headOf(ledger)),
  )
  for (const [i, ledger] of losers.sort((a, b) => headOf(b).seq - headOf(a).seq).entries()) {
    const isCovered = losers.slice(0, i).some((longer) => longer.has(id, headOf(ledger)))
    if (!isCovered)
      addTo(merged, await mergeFiles(vault, await openLostBranch(vault, ledger, reach), isReadable, signal))
    if (present(ledger.state(id)).rescues.at(-1)?.seq !== log.state.rescues.at(-1)?.seq && !isCovered)
      vault.warn(
        'the branches differ in a rescue. If a thief has written to the vault, run `strew vault rescue` again.',
      )
  }
  // Data that cannot be read today may be there when its holders are back.
  if (merged.lost.length === 0 || stock.failures.length === 0) for (const branch of own) await branch.discard()

  const freed = [...givenUp].flatMap((segment) => log.placement(segment) ?? []).filter((one) => stock.isLost(one))
  const ids = freed.map((segment) => segment.id)
  merged.lost = merged.lost.concat(await giveUp(mending, ids))
  if (unknownEntries > 0) {
    const reason = `${unknownEntries} of the log's entries are known only to storage peers, which cannot tell what they wrote`
    merged.lost.push({ path: null, reason })
  }
  await Promise.all([announce(vault), wakeAuditor(session, log.state, signal)])
  const outdated = stock.failures.filter(({ error }) => kindOf(error) === 'invalid')
  if (entry !== null && outdated.length > 0)
    vault.warn(
      [
        'these peers must be upgraded if they followed another branch',
        ...describeFailures(session.directory, outdated),
      ].join('\n'),
    )
  const absent = survey.failures
    .filter(({ error }) => kindOf(error) === 'unavailable')
    .map(({ peer }) => peer)
    .sort()
  return { id, name: naming.name, entry, members, absent, ...merged }
}

/** Ends a fork or a rollback, and keeps every write that a host in reach still knows. */
export function mend(vault: Parts, homecoming: Homecoming, options: MendOptions): Promise<MendReport> {
  return homecoming.alone(async () => {
    const { id, log, naming, rights, session } = vault
    // Rot that is met halfway would stop the mend.
    log.ledger.scrub()
    await vault.replica.sync().catch(ignoreForeseen)
    if (log.state.owner === session.device.user) {
      const rootKey = await approverOf(vault, options)
      if (!rootKey) throw new InvalidError('mending a vault needs the recovery code')
      return mendAsOwner(vault, rootKey, options)
    }
    await vault.replica.sync()
    rights.require('bring in writes that a mend left out', 'writer')
    return { id, name: naming.name, entry: null, members: [], absent: [], ...(await homecoming.run(options.signal)) }
  })
}
