import { InvalidError } from '../../crypto/errors.ts'
import { maxKeyServers } from '../../protocol/limits.ts'
import { Dice } from './dice.ts'
import { duration, type Experiment, type Figure, pairsOf, realNumber, stepThrough, wholeNumber } from './experiment.ts'
import { atLeastOnce, binomialTail, columnsOf, countOf, proportion, shown } from './statistics.ts'

const settings = {
  t: wholeNumber('key servers needed (default: a majority of m)', 1, maxKeyServers),
  m: wholeNumber('key servers', 1, maxKeyServers, 5),
  compromise: realNumber('times a year that a key server is broken into', 0, 10, '5%'),
  loss: realNumber('times a year that a key server is lost for good', 0, 10, '10%'),
  reshare: duration('time between reshares', '1d', '100y', '90d'),
  years: wholeNumber('years', 1, 100, 10),
  trials: wholeNumber('vaults followed for each case', 1, 1_000_000, 20_000),
}
type Settings = Record<Exclude<keyof typeof settings, 't'>, number> & { t?: number }

/** Something that strikes each of m servers at `rate`, and is fatal once `fatal` are struck between two reshares. */
interface Hazard {
  m: number
  fatal: number
  rate: number
  reshare: number
  years: number
}

function exactChance({ m, fatal, rate, reshare, years }: Hazard): number {
  const within = (span: number) => binomialTail(m, fatal, -Math.expm1(-rate * span))
  const whole = Math.floor(years / reshare)
  const early = atLeastOnce(within(reshare), whole)
  return early + (1 - early) * within(Math.max(0, years - whole * reshare))
}

function strikesFatally({ m, fatal, rate, reshare, years }: Hazard, dice: Dice): boolean {
  const struck = new Set<number>()
  for (let time = dice.wait(m * rate), period = 0; time < years; time += dice.wait(m * rate)) {
    if (Math.floor(time / reshare) > period) struck.clear()
    period = Math.floor(time / reshare)
    if (struck.add(dice.below(m)).size >= fatal) return true
  }
  return false
}

function measure({ t, m, compromise, loss, reshare, years, trials }: Required<Settings>, seed: string) {
  const dice = new Dice(seed, 'keys', t, m, compromise, reshare)
  const exposure = { m, fatal: t, rate: compromise, reshare, years }
  const lockout = { m, fatal: m - t + 1, rate: loss, reshare, years }
  const sampled = (hazard: Hazard) =>
    proportion(
      countOf(trials, () => strikesFatally(hazard, dice)),
      trials,
    )
  return {
    threshold: `${t} of ${m}`,
    compromise,
    reshareDays: Math.round(365 * reshare),
    ...columnsOf('exposed', sampled(exposure)),
    exposedExact: exactChance(exposure),
    ...columnsOf('lockedOut', sampled(lockout)),
    lockedOutExact: exactChance(lockout),
  }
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
    'A model. Key servers are broken into and lost independently. A vault is exposed when t shares are stolen ' +
    'between two reshares, and locked when more than m − t are lost; a reshare replaces lost servers and voids stolen ' +
    'shares. Left out: one flaw or operator that opens many servers at once, intruders who stay, stolen devices, and ' +
    'an owner who reshares as soon as the status warns.',
  settings,

  run(given, run) {
    const { m, t = Math.floor(m / 2) + 1 } = given
    if (t > m || 2 * t <= m) throw new InvalidError(`--t must be more than half of --m (${m}), and at most all of it`)
    const chosen = measure({ ...given, t }, run.seed)
    const byReshare = stepThrough(run, [0, 0.5], pairsOf(thresholds, [7, 30, 90, 365, 1095, 3650]), ([pair, days]) =>
      measure({ ...given, ...pair, reshare: days / 365 }, run.seed),
    )
    const rates = [0.01, 0.03, 0.1, 0.3, 1]
    const byCompromise = stepThrough(run, [0.5, 1], pairsOf(thresholds, rates), ([pair, compromise]) =>
      measure({ ...given, ...pair, compromise }, run.seed),
    )
    const days = { column: 'reshareDays', label: 'Days between reshares', scale: 'log' } as const
    const risk = (what: string, exact: number, low: number, high: number) =>
      `At ${chosen.threshold}, reshared every ${chosen.reshareDays} days, the chance of ${what} in ${given.years} years ` +
      `is ${shown(exact)} (sampled: ${shown(low)} to ${shown(high)}).`
    return {
      findings: [
        risk('exposure', chosen.exposedExact, chosen.exposedLow, chosen.exposedHigh),
        risk('a lockout', chosen.lockedOutExact, chosen.lockedOutLow, chosen.lockedOutHigh),
      ],
      summary: chosen,
      tables: [
        {
          name: 'byReshare',
          title: 'By threshold and time between reshares',
          rows: byReshare,
          figures: [figure('exposed', days), figure('lockedOut', days)],
        },
        {
          name: 'byCompromise',
          title: 'By threshold and rate of break-ins',
          rows: byCompromise,
          figures: [figure('exposed', { column: 'compromise', label: 'Break-ins a server a year', scale: 'log' })],
        },
      ],
    }
  },
}
