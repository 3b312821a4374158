import type { Code } from '../../protocol/placement.ts'
import { simulateChurn, type World } from './churn.ts'
import { Dice } from './dice.ts'
import { duration, type Experiment, pairsOf, realNumber, stepThrough, wholeNumber } from './experiment.ts'
import { lossChance, meanYearsToLoss } from './markov.ts'
import { binomialTail, columnsOf, mean, proportion, shown, sum } from './statistics.ts'

const codes: Code[] = [
  { k: 4, n: 8 },
  { k: 1, n: 3 },
  { k: 3, n: 10 },
  { k: 10, n: 30 },
  { k: 29, n: 80 },
]
const nameOf = ({ k, n }: Code) => (k === 1 ? `${n} copies` : `${k} of ${n}`)

export const lossSettings = {
  diskDeaths: realNumber('share of the disks that die each year', 0.001, 2, '3%'),
  churn: realNumber('share of the peers that leave for good each year', 0, 2, '20%'),
  grace: duration('wait before a missing peer is replaced: repair.grace', '0', '1y', '1d'),
  repairTime: duration('mean time to repair a piece after that', '1m', '1y', '6h'),
}
export type LossSettings = Record<keyof typeof lossSettings, number>

export function chainOf(code: Code, { diskDeaths, churn, grace, repairTime }: LossSettings) {
  return { ...code, deathRate: diskDeaths + churn, repairRate: 1 / (grace + repairTime) }
}

export const absenceSettings = {
  absences: realNumber('times a year that a peer goes offline', 0, 365, '4'),
  absenceTime: duration('mean length of an absence', '1m', '1y', '6h'),
  zoneOutages: realNumber('times a year that a zone goes offline', 0, 365, '0.5'),
  zoneOutageTime: duration('mean length of a zone outage', '1m', '1y', '12h'),
}

const settings = {
  peers: wholeNumber('storage peers', 3, 100_000, 1000),
  zones: wholeNumber('zones', 1, 1000, 10),
  years: wholeNumber('years', 1, 100, 10),
  ...lossSettings,
  ...absenceSettings,
  pieces: wholeNumber('pieces followed in each run', 80, 1_000_000, 2400),
  runs: wholeNumber('independent runs for each code', 2, 1000, 5),
}
type Settings = Record<keyof typeof settings, number>

function worldOf(given: Settings): World {
  return {
    peers: given.peers,
    zones: given.zones,
    years: given.years,
    deathRate: given.diskDeaths + given.churn,
    absenceRate: given.absences,
    absenceYears: given.absenceTime,
    zoneOutageRate: given.zoneOutages,
    zoneOutageYears: given.zoneOutageTime,
    graceYears: given.grace,
    repairYears: given.repairTime,
  }
}

/** The share of the time that a piece would be out of reach, if only dead pieces were repaired. */
function downShare(given: Settings): number {
  const odds = [
    given.absences * given.absenceTime,
    given.zoneOutages * given.zoneOutageTime,
    (given.diskDeaths + given.churn) * (given.grace + given.repairTime),
  ]
  return 1 - odds.reduce((up, against) => up / (1 + against), 1)
}

function follow(code: Code, given: Settings, seed: string) {
  const segments = Math.ceil(given.pieces / code.n)
  const histories = Array.from({ length: given.runs }, (_, run) =>
    simulateChurn(worldOf(given), code, segments, new Dice(seed, 'durability', code.k, code.n, run)),
  )
  const chain = chainOf(code, given)
  return {
    code: nameOf(code),
    diskPerByte: code.n / code.k,
    segments: segments * given.runs,
    ...columnsOf('loss', proportion(sum(histories.map((one) => one.lostSegments)), segments * given.runs)),
    chainLoss: lossChance(chain, given.years),
    chainMeanYearsToLoss: meanYearsToLoss(chain),
    ...columnsOf('unavailability', mean(histories.map((one) => one.unavailability))),
    independentUnavailability: binomialTail(code.n, code.n - code.k + 1, downShare(given)),
    // A repair reads k pieces, which is one segment's worth.
    ...columnsOf('repairBytesPerByteYear', mean(histories.map(({ repairs }) => repairs / segments / given.years))),
  }
}

/** Where the chain is exact: deaths alone, and so many that losses can be counted. Segments share almost no peer. */
export function checkAgainstChain(code: Code, repairYears: number, segments: number, seed: string) {
  const [years, deathRate] = [2, 1]
  const quiet = { absenceRate: 0, absenceYears: 1, zoneOutageRate: 0, zoneOutageYears: 1, graceYears: 0 }
  const world = { ...quiet, peers: 8 * segments * code.n, zones: 1, years, deathRate, repairYears }
  const { lostSegments } = simulateChurn(world, code, segments, new Dice(seed, 'chain', code.k, code.n, repairYears))
  return {
    code: nameOf(code),
    repairDays: 365 * repairYears,
    segments,
    ...columnsOf('loss', proportion(lostSegments, segments)),
    chainLoss: lossChance({ ...code, deathRate, repairRate: 1 / repairYears }, years),
  }
}

export const durability: Experiment<Settings> = {
  question: 'What do years of churn, disk deaths and zone outages do to each code?',
  method:
    "A discrete-event model, with the product's placement applied to a random few of the peers that are up. A loss " +
    'rate is for one segment, and its interval treats segments as independent, which is too narrow when many share ' +
    'their peers. The Markov chain gives the rates that are too rare to sample; it knows only deaths and repairs. ' +
    'An unavailability of 0 means that none was seen, and the binomial law beside it ignores that zones fail whole. ' +
    'Left out of both: zones that are destroyed, bad batches of disks, limits on bandwidth and space, bit rot, ' +
    'outages of the auditor or key servers, and bugs. Real losses will come from those long before 1e-15.',
  settings,

  run(given, run) {
    const fitting = codes.filter(({ n }) => n <= given.peers)
    const rows = stepThrough(run, [0, 0.75], fitting, (code) => follow(code, given, run.seed))
    const checks = stepThrough(run, [0.75, 0.95], pairsOf(codes.slice(0, 3), [0.1, 0.2, 0.4, 0.8]), ([code, years]) =>
      checkAgainstChain(code, years, Math.ceil(given.pieces / 3), run.seed),
    )
    const byRepairTime = pairsOf(codes, [1, 3, 7, 14, 30, 90, 180]).map(([code, repairDays]) => ({
      code: nameOf(code),
      repairDays,
      chainLoss: lossChance(chainOf(code, { ...given, grace: 0, repairTime: repairDays / 365 }), given.years),
    }))
    const inside = checks.filter(({ chainLoss, lossLow, lossHigh }) => chainLoss >= lossLow && chainLoss <= lossHigh)
    const byCode = { column: 'code', label: 'Code', scale: 'point' } as const
    return {
      findings: [
        ...rows.map(
          (row) =>
            `${row.code}: lost ${Math.round(row.loss * row.segments)} of ${row.segments} segments in ${given.years} years ` +
            `(chain: ${shown(row.chainLoss)} each), ${row.unavailability > 0 ? `unavailable ${shown(row.unavailability)} of the time` : 'no outage seen'}, ` +
            `${shown(row.repairBytesPerByteYear)} bytes of repair a byte a year.`,
        ),
        `Under harsh churn the chain lies within the model's 95% interval in ${inside.length} of ${checks.length} cases.`,
      ],
      summary: { ...rows[0] },
      tables: [
        {
          name: 'byCode',
          title: `${given.years} years on ${shown(given.peers)} peers`,
          rows,
          figures: [
            {
              title: 'Repair traffic',
              x: byCode,
              y: { column: 'repairBytesPerByteYear', label: 'Bytes moved for each stored byte, a year' },
            },
            {
              title: 'Unavailability if peers failed independently, where it is above 1e-30',
              x: byCode,
              y: { column: 'independentUnavailability', label: 'Share of the time', scale: 'log', floor: 1e-30 },
            },
          ],
        },
        {
          name: 'byRepairTime',
          title: 'Loss by the Markov chain',
          rows: byRepairTime,
          figures: [
            {
              title: `The chance to lose a given segment in ${given.years} years, where it is above 1e-30`,
              x: { column: 'repairDays', label: 'Mean days to repair a piece', scale: 'log' },
              y: { column: 'chainLoss', label: 'Chance of loss', scale: 'log', floor: 1e-30 },
              series: 'code',
            },
          ],
        },
        {
          name: 'chainCheck',
          title: 'The model against the chain, with every peer dying once a year for two years',
          rows: checks,
          figures: [
            {
              title: 'Segments lost in the model. The lines show the chain.',
              x: { column: 'repairDays', label: 'Mean days to repair a piece', scale: 'log' },
              y: { column: 'loss', label: 'Share lost' },
              series: 'code',
              theory: 'chainLoss',
            },
          ],
        },
      ],
    }
  },
}
