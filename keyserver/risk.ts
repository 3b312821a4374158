import { DeniedError } from '../crypto/errors.ts'
import { type PeerId, peerIdOf } from '../crypto/ids.ts'
import { type Route, route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { sleep } from '../platform/clock.ts'
import { RottenRowError } from '../platform/row-sum.ts'
import { capsuleMargin, type IsSound, segmentMargin } from '../protocol/audit/margins.ts'
import { leastSpareOf, maxVaultsAtRisk, type Risk, riskMethod, worstFirst } from '../protocol/audit/risk.ts'
import type { Ledger } from '../protocol/log/ledger.ts'
import { majorityOf, type VaultState } from '../protocol/log/state.ts'

/** A revocation is waiting. What has not been looked at by then is reported as unknown. */
const maxScanMs = 2000
const rowsBetweenPauses = 500

interface Loss {
  leaving: PeerId
  isSound: IsSound
  /** Lets other requests in now and then, and says whether there is still time. */
  goesOn(): Promise<boolean>
}

async function riskTo(state: VaultState, ledger: Ledger, { leaving, isSound, goesOn }: Loss): Promise<Risk> {
  const risk: Risk = { vault: state.id }
  const { servers, commitments } = state.committee
  if (servers.includes(leaving)) {
    // Opening a vault takes the threshold, and reading its log a majority.
    const needed = Math.max(commitments.length, majorityOf(servers))
    risk.shares =
      servers.filter((server) => isSound(0, server) && !state.healing?.without.includes(server)).length - needed
  }
  for (const epoch of state.epochs.filter(({ holders }) => holders.includes(leaving)))
    risk.codewords = Math.min(risk.codewords ?? Infinity, capsuleMargin(state, epoch, isSound).spare)
  for (const segment of ledger.segments(state.id)) {
    if (segment.status !== 'gone' && segment.holders.some(({ peer }) => peer === leaving))
      risk.pieces = Math.min(risk.pieces ?? Infinity, segmentMargin(state, segment, isSound).spare)
    if (!(await goesOn())) break
  }
  return risk
}

export function riskRoute(ledger: Ledger, place: PeerSurroundings): Route {
  return route(riskMethod, async ({ leaving, remaining }, { caller, signal }) => {
    const { authorityKey, clock, transport } = place
    if (!authorityKey || caller.id !== peerIdOf(authorityKey)) throw new DeniedError('only the authority may ask that')
    const counted = new Set(remaining.filter((peer) => peer !== leaving))
    const endMs = clock.elapsed() + maxScanMs
    let [rows, isLate, isDamaged] = [0, false, ledger.rottenVaults().length > 0]
    const goesOn = async () => {
      if (++rows % rowsBetweenPauses === 0) await sleep(clock, 0, signal)
      isLate ||= clock.elapsed() > endMs
      return !isLate
    }
    const loss: Loss = { leaving, isSound: (_, peer) => counted.has(peer), goesOn }
    const risks: Risk[] = []
    for (const vault of ledger.vaults()) {
      if (!(await goesOn())) break
      const state = ledger.state(vault)
      isDamaged ||= !state
      // A server that was replaced has stopped following the log.
      if (!state?.committee.servers.includes(transport.self) || state.removal?.purged) continue
      try {
        const risk = await riskTo(state, ledger, loss)
        if (leastSpareOf(risk) <= 0) risks.push(risk)
      } catch (error) {
        if (!(error instanceof RottenRowError)) throw error
        isDamaged = true
      }
    }
    const complete = !isLate && !isDamaged && risks.length <= maxVaultsAtRisk
    return { risks: worstFirst(risks).slice(0, maxVaultsAtRisk), complete }
  })
}
