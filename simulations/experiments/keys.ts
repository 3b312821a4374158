import { InvalidError } from '../../crypto/errors.ts'
import { maxK, maxKeyServers, maxN } from '../../protocol/limits.ts'
import { Dice } from './dice.ts'
import { absenceSettings, lossSettings } from './durability.ts'
import { duration, type Experiment, type Figure, pairsOf, realNumber, stepThrough, wholeNumber } from './experiment.ts'
import { chainLockout } from './healing.ts'
import { sampleLockouts } from './healing-events.ts'
import { exactChance, type Hazard, strikesFatally } from './periods.ts'
import { columnsOf, countOf, proportion, shown } from './statistics.ts'
import { lockoutChance, lossesBetweenReshares, type VaultSettings, vaultLoss, vaultSettings } from './vault-loss.ts'

const settings = {
  t: wholeNumber('key servers needed (default: a majority of m)', 1, maxKeyServers),
  m: wholeNumber('key servers', 1, maxKeyServers, 5),
  compromise: realNumber('times a year that a key server is broken into', 0, 10, '5%'),
  ...vaultSettings,
  sharesEvery: duration('time between renewals of the shares: shares.every', '1h', '100y', '30d'),
  ...absenceSettings,
  k: wholeNumber('pieces needed', 1, maxK, 4),
  n: wholeNumber('pieces', 1, maxN, 8),
  ...lossSettings,
  trials: wholeNumber('the most vaults followed for each case', 1, 1_000_000, 20_000),
}
type Settings = Record<Exclude<keyof typeof settings, 't' | 'reshare'>, number> & VaultSettings & { t?: number }
type Case = Settings & { t: number }

/** A vault that heals has hundreds of events, so fewer of them are followed. */
const maxEventsPerTrial = 20
const day = 1 / 365

const absencesOf = (given: Settings) => [
  { rate: given.absences, years: given.absenceTime },
  { rate: given.zoneOutages, years: given.zoneOutageTime },
]

function sampled(hazard: Hazard, trials: number, dice: Dice) {
  return proportion(
    countOf(trials, () => strikesFatally(hazard, dice)),
    trials,
  )
}

/** Every period is taken to be the longest: the renewal waits for a seat that went just as it fell due. */
function exposure(given: Case, seed: string) {
  const { t, m, compromise, years, reshare = years } = given
  const renewal = given.heal ? given.sharesEvery + given.grace + given.spareTime + given.changeTime : years
  const hazard = { m, fatal: t, rate: compromise, period: Math.min(reshare, renewal), years }
  const dice = new Dice(seed, 'exposure', t, m, compromise, hazard.period)
  return {
    threshold: `${t} of ${m}`,
    compromise,
    reshareDays: Math.round(reshare / day),
    ...columnsOf('exposed', sampled(hazard, given.trials, dice)),
    exposedExact: exactChance(hazard),
  }
}

function followHealing(given: Case, seed: string) {
  const { t, m, loss, years, trials } = given
  const seats = { ...given, absences: absencesOf(given) }
  const dice = new Dice(seed, 'healing', t, m, loss)
  const { vaults, locked } = sampleLockouts(seats, years, dice, trials, maxEventsPerTrial * trials)
  return { ...columnsOf('lockedOut', proportion(locked, vaults)), lockedOutExact: chainLockout(seats, years) }
}

function lockout(given: Case, seed: string) {
  const lockedOutExact = lockoutChance(given, absencesOf(given))
  const hazard = lossesBetweenReshares(given)
  if (lockedOutExact < exactChance(hazard)) return followHealing(given, seed)
  const dice = new Dice(seed, 'lockout', given.t, given.m, hazard.period)
  return { ...columnsOf('lockedOut', sampled(hazard, given.trials, dice)), lockedOutExact }
}

/** A world in which lockouts can be counted, and in which servers often miss a change. */
const harsh = {
  ...{ years: 2, grace: 10 * day, spareTime: 0, changeTime: day / 24 },
  ...{ absences: 4, absenceTime: 3 * day, zoneOutages: 0 },
}

const thresholds = [
  { t: 2, m: 3 },
  { t: 3, m: 5 },
  { t: 4, m: 5 },
  { t: 4, m: 7 },
  { t: 5, m: 9 },
]

function figure(column: 'exposed' | 'lockedOut', x: Figure['x']): Figure {
  const label = column === 'exposed' ? 'Chance of exposure' : 'Chance of a lockout'
  const title = `${label}: sampled where it happened at all. The lines are exact.`
  return { title, x, y: { column, label, scale: 'log' }, series: 'threshold', theory: `${column}Exact` }
}

export const keys: Experiment<Settings> = {
  question: 'How likely is a vault to be exposed, or to be locked for good?',
  method:
    'A model. Key servers are broken into, lost and away independently. A vault is locked when fewer than t usable ' +
    'shares are left. A server that is absent for the grace is replaced while t others are up: one seat in a grace ' +
    'period, or all that are overdue once only t are sound. One that is away during a change has no usable share ' +
    'until it is back. A Markov chain gives the chance, and an event model of those rules checks it at harsh rates. ' +
    'A vault is exposed when t shares are stolen between two renewals, which are taken to be as far apart as they can ' +
    'be. The segments follow the chain of the durability experiment. Left out: one flaw, operator or zone that takes ' +
    'many servers at once, certificates that run out, intruders who stay, stolen devices, an owner who acts as soon ' +
    'as the status warns, and bugs.',
  settings,

  run(typed, run) {
    const { m, t = Math.floor(m / 2) + 1, k, n, years } = typed
    if (t > m || 2 * t <= m) throw new InvalidError(`--t must be more than half of --m (${m}), and at most all of it`)
    if (k > n) throw new InvalidError(`--k must be at most --n (${n})`)
    const given = { ...typed, t }
    const measure = (one: Case) => ({ ...exposure(one, run.seed), ...lockout(one, run.seed) })
    const chosen = measure(given)
    const byReshare = stepThrough(run, [0, 0.2], pairsOf(thresholds, [7, 30, 90, 365, 1095, 3650]), ([pair, days]) =>
      measure({ ...given, ...pair, heal: 0, reshare: days / 365 }),
    )
    const byCompromise = stepThrough(run, [0.2, 0.6], thresholds, (pair) => {
      const locked = lockout({ ...given, ...pair }, run.seed)
      const rates = [0.01, 0.03, 0.1, 0.3, 1]
      return rates.map((compromise) => ({ ...exposure({ ...given, ...pair, compromise }, run.seed), ...locked }))
    }).flat()
    const withSpareAfter = (pair: Pick<Case, 't' | 'm'>, days: number) =>
      lockoutChance({ ...given, ...pair, heal: 1, spareTime: days * day }, absencesOf(given))
    const bySpareTime = pairsOf(thresholds, [0, 1, 3, 7, 14, 30, 90]).map(([pair, spareDays]) => ({
      threshold: `${pair.t} of ${pair.m}`,
      spareDays,
      lockedOutExact: withSpareAfter(pair, spareDays),
    }))
    const chainCheck = stepThrough(run, [0.6, 1], pairsOf(thresholds, [1, 2]), ([pair, loss]) => ({
      threshold: `${pair.t} of ${pair.m}`,
      loss,
      ...followHealing({ ...given, ...harsh, ...pair, loss }, run.seed),
    }))
    const ratios = chainCheck.flatMap(({ lockedOutExact, lockedOut }) =>
      lockedOut > 0 ? lockedOutExact / lockedOut : [],
    )
    const span = [Math.min(...ratios), Math.max(...ratios)].map((ratio) => ratio.toFixed(2)).join(' to ')
    const vault = vaultLoss(given, { k, n }, chosen.lockedOutExact)

    const days = { column: 'reshareDays', label: 'Days between reshares', scale: 'log' } as const
    const owner = given.reshare ? `reshared every ${chosen.reshareDays} days` : 'with the owner away'
    const risk = (what: string, exact: number, low: number, high: number) =>
      `At ${chosen.threshold}, ${given.heal ? 'healing' : 'not healing'} and ${owner}, the chance of ${what} in ${years} ` +
      `years is ${shown(exact)} (sampled: ${shown(low)} to ${shown(high)}).`
    const spares = `Healing needs a spare key server. If each takes a week to come, the chance of a lockout is ${shown(withSpareAfter(given, 7))}.`
    return {
      findings: [
        risk('exposure', chosen.exposedExact, chosen.exposedLow, chosen.exposedHigh),
        risk('a lockout', chosen.lockedOutExact, chosen.lockedOutLow, chosen.lockedOutHigh),
        ...(given.heal ? [spares] : []),
        vault.finding,
        ...(ratios.length > 0 ? [`At harsh rates the chain gives ${span} times the lockouts of the event model.`] : []),
      ],
      summary: { ...chosen, heals: given.heal === 1, ...vault.columns },
      tables: [
        {
          name: 'bySpareTime',
          title: 'With healing, by threshold and wait for a spare key server',
          rows: bySpareTime,
          figures: [
            {
              title: 'Chance of a lockout, by the chain',
              x: { column: 'spareDays', label: 'Days until there is a spare' },
              y: { column: 'lockedOutExact', label: 'Chance of a lockout', scale: 'log' },
              series: 'threshold',
            },
          ],
        },
        {
          name: 'byReshare',
          title: "Without healing, by threshold and time between the owner's reshares",
          rows: byReshare,
          figures: [figure('exposed', days), figure('lockedOut', days)],
        },
        {
          name: 'byCompromise',
          title: 'By threshold and rate of break-ins',
          rows: byCompromise,
          figures: [figure('exposed', { column: 'compromise', label: 'Break-ins a server a year', scale: 'log' })],
        },
        {
          name: 'chainCheck',
          title: 'The event model against the chain, over two years with a grace of ten days',
          rows: chainCheck,
          figures: [figure('lockedOut', { column: 'loss', label: 'Losses a server a year' })],
        },
      ],
    }
  },
}
