import { segmentBytes } from '../../owner-client/parts/segments/packer.ts'
import { formatSize } from '../../platform/quantities.ts'
import type { Code } from '../../protocol/placement.ts'
import { chainOf, type LossSettings } from './durability.ts'
import { choice, duration, realNumber, size, wholeNumber } from './experiment.ts'
import { type Absence, chainLockout } from './healing.ts'
import { lossChance } from './markov.ts'
import { exactChance, type Hazard } from './periods.ts'
import { atLeastOnce, shown } from './statistics.ts'

export const vaultSettings = {
  size: size('data in the vault', '1TiB'),
  years: wholeNumber('years', 1, 100, 10),
  loss: realNumber('times a year that a key server is lost for good', 0, 10, '10%'),
  heal: choice('whether key servers replace each other: any, listed or off', { any: 1, listed: 1, off: 0 }, 'any'),
  spareTime: duration('wait for a spare key server, once a seat needs one', '0', '10y', '0'),
  changeTime: duration('time to notice that a change of key servers is due, and to make it', '1s', '1d', '5m'),
  reshare: duration("time between the owner's reshares (default: the owner is away)", '1d', '100y'),
}
export type VaultSettings = Record<Exclude<keyof typeof vaultSettings, 'reshare'>, number> &
  LossSettings & { reshare?: number }
type Keyed = VaultSettings & { t: number; m: number }

/** What locks a vault that does not heal. */
export function lossesBetweenReshares({ t, m, loss, years, reshare = years }: Keyed): Hazard {
  return { m, fatal: m - t + 1, rate: loss, period: reshare, years }
}

/** Where the vault heals and the owner reshares too, only the better of the two is counted. */
export function lockoutChance(given: Keyed, absences: readonly Absence[]): number {
  const byOwner = exactChance(lossesBetweenReshares(given))
  return given.heal ? Math.min(byOwner, chainLockout({ ...given, absences }, given.years)) : byOwner
}

/**
 * The chance to lose the key or any segment. It is an upper bound, since segments that share peers are lost together.
 * The capsule's codewords count as one more segment.
 */
export function vaultLoss(given: VaultSettings, code: Code, lockedOut: number) {
  const segments = Math.ceil(given.size / segmentBytes)
  const dataLoss = atLeastOnce(lossChance(chainOf(code, given), given.years), segments + 1)
  const either = lockedOut + (1 - lockedOut) * dataLoss
  return {
    columns: { segments, dataLoss, vaultLoss: either },
    finding:
      `A vault of ${formatSize(given.size)} at ${code.k} of ${code.n} loses its key or any of its ${shown(segments)} ` +
      `segments in ${given.years} years with chance ${shown(either)} (the key: ${shown(lockedOut)}, the segments: ${shown(dataLoss)}).`,
  }
}
