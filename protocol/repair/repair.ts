import { messageOf } from '../../crypto/errors.ts'
import type { PeerId, SegmentId } from '../../crypto/ids.ts'
import { coalesce, forEach } from '../../platform/turns.ts'
import type { Subject } from '../audit/protocol.ts'
import type { Roll } from '../audit/roll-call.ts'
import { tagPieces } from '../audit/tagging.ts'
import { collectorFor, type Verifier } from '../audit/verifier.ts'
import type { Action } from '../log/entry.ts'
import type { Epoch, Placement, VaultState } from '../log/state.ts'
import { piecesWanted } from '../log/state.ts'
import { SourcesFailed, stripeWindows } from '../pieces/windows.ts'
import { nameOf } from '../quorum.ts'
import { CodewordBuilder } from './codewords.ts'
import { type Need, Pass, type Rebuilt } from './pass.ts'
import { PieceBuilder } from './pieces.ts'
import { type Builder, treat } from './remedies.ts'
import { tellHolders } from './tidy.ts'

const subjectsAtOnce = 4

export interface RepairOrder {
  roll: Roll
  /** The peers that are no longer waited for, each with the reason. */
  gone: ReadonlyMap<PeerId, string>
  /** Subjects for which this returns false are left for a later pass. */
  admits?: ((subject: Subject) => boolean) | undefined
  onRebuilt?: ((rebuilt: Rebuilt) => void) | undefined
}

export interface RepairResult {
  rebuilt: Rebuilt[]
  /** `futile`: a peer was set to work in vain, so trying again at once would only cost traffic. */
  unmet: { subject: Subject; reason: string; futile: boolean }[]
}

interface Case<Own extends Builder = Builder> {
  subject: Subject
  holders: PeerId[]
  /** How many sound holders it takes to rebuild one. */
  k: number
  needs: Need[]
  builder(): Own & { action: Action }
  /** Whether the log still has the placement that the receipts were made for. */
  isCurrent(state: VaultState): boolean
}

export function segmentCase(pass: Pass, segment: Placement): Case<PieceBuilder> {
  const { log } = pass.verifier
  const { id, k, revision } = segment
  // The first k rows come first, so that they get the spare peers when those are few.
  const holders = segment.holders.toSorted((a, b) => a.point - b.point).map(({ peer }) => peer)
  return {
    ...{ subject: id, holders, k, needs: pass.needs(id, holders, piecesWanted(log.state, segment)) },
    builder: () => new PieceBuilder(pass, segment),
    isCurrent: () => log.ledger.placement(log.vault, id)?.revision === revision,
  }
}

function epochCase(pass: Pass, epoch: Epoch): Case {
  const { n, fanout } = pass.verifier.log.state.settings
  const { capsule, holders } = epoch
  const k = capsule.ciphertextHashes.length
  return {
    ...{ subject: capsule.epoch, holders, k, needs: pass.needs(capsule.epoch, holders, Math.min(n, k * fanout)) },
    builder: () => new CodewordBuilder(pass, epoch),
    isCurrent: ({ epochs }) =>
      epochs.some((now) => now.capsule.epoch === capsule.epoch && now.holders.join() === holders.join()),
  }
}

/** Returns a function that logs an action, with any others that are waiting, and says whether it was still current. */
export function committer({ log, signal }: Verifier) {
  type Waiting = { action: Action; isCurrent(state: VaultState): boolean; logged: boolean }
  const waiting: Waiting[] = []
  const flush = coalesce(async () => {
    const taken = waiting.splice(0)
    await log.append((state) => {
      for (const one of taken) one.logged = !state.removal?.purged && one.isCurrent(state)
      const actions = taken.filter(({ logged }) => logged).map(({ action }) => action)
      return actions.length > 0 ? { actions } : undefined
    }, signal)
  })
  return async (action: Action, isCurrent: Waiting['isCurrent']) => {
    const own = { action, isCurrent, logged: false }
    waiting.push(own)
    await flush()
    return own.logged
  }
}

/** Tags do not follow the code, so a new piece's are made here, from ciphertext that is fetched for it. */
async function retag(pass: Pass, id: SegmentId, commit: ReturnType<typeof committer>): Promise<string | undefined> {
  const { verifier } = pass
  const { place, log, records, signal } = verifier
  const segment = log.ledger.placement(log.vault, id)
  if (!segment) return undefined
  const reachable = segment.holders.filter(({ peer }) => !pass.roll.absent.has(peer))
  const holders = reachable.filter(({ peer, tagKey }) => !tagKey || pass.finding(id, peer)?.flaw === 'untagged')
  if (holders.length === 0) return undefined
  try {
    const windows = stripeWindows(collectorFor(verifier, segment, reachable), signal)
    const order = { state: log.state, segment, holders, windows, signal }
    const { tagged, failures } = await tagPieces(place, records.database, order)
    const isCurrent = () => log.ledger.placement(log.vault, id)?.revision === segment.revision
    if (tagged.peers.length > 0 && (await commit({ type: 'tag', segment: id, tagged }, isCurrent)))
      for (const peer of tagged.peers) if (pass.finding(id, peer)?.flaw === 'untagged') records.clear(id, peer)
    return failures.map(({ peer, error }) => `${nameOf(place.directory, peer)} took no tags: ${messageOf(error)}`)[0]
  } catch (error) {
    if (error instanceof SourcesFailed) return `it could not be read for tagging: ${error.message}`
    throw error
  }
}

/** One pass over a vault: rebuilds what the findings and `gone` call for, the subjects nearest to loss first. */
export async function repair(verifier: Verifier, order: RepairOrder): Promise<RepairResult> {
  const { log, place, records, signal } = verifier
  const { admits = () => true } = order
  const pass = new Pass(verifier, order.roll, order.gone)
  const commit = committer(verifier)
  const result: RepairResult = { rebuilt: [], unmet: [] }
  records.closeRepairs()

  const margin = ({ subject, holders, k }: Case) => holders.filter((peer) => pass.isSound(subject, peer)).length - k
  const segmentCases = log.ledger.placements(log.vault).map((segment) => segmentCase(pass, segment))
  // Without its capsule no segment of an epoch can be read, so among equals codewords come first.
  const cases = [...log.state.epochs.map((epoch) => epochCase(pass, epoch)), ...segmentCases.filter(hasNeeds)]
    .filter(hasNeeds)
    .sort((a, b) => margin(a) - margin(b))

  await forEach(cases, subjectsAtOnce, async ({ subject, holders, k, needs, builder: make, isCurrent }) => {
    if (!admits(subject) || !isCurrent(log.state)) return
    const present = holders.filter((peer) => pass.isPresent(peer)).length
    if (present < k) {
      result.unmet.push({ subject, reason: `only ${present} of the ${k} holders needed answer`, futile: false })
      return
    }
    const builder = make()
    const { mended, moved, unmet } = await treat(pass, subject, holders, needs, builder)
    const logged = moved.length > 0 && (await commit(builder.action, isCurrent))
    for (const rebuilt of logged ? [...mended, ...moved] : mended) {
      result.rebuilt.push(rebuilt)
      order.onRebuilt?.(rebuilt)
    }
    if (unmet && (logged || isCurrent(log.state))) result.unmet.push({ subject, ...unmet })
  })

  const tagged = log.state.settings.publicAudit ? [...log.ledger.placements(log.vault)] : []
  for (const { id } of tagged) {
    const reason = admits(id) ? await retag(pass, id, commit) : undefined
    if (reason) result.unmet.push({ subject: id, reason, futile: true })
  }
  const replaced = result.rebuilt.flatMap(({ from, to }) => (from && from !== to && pass.isPresent(from) ? [from] : []))
  await tellHolders(place, log, replaced, signal)
  return result
}

const hasNeeds = ({ needs }: Case) => needs.length > 0
