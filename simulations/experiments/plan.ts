import { InvalidError, present } from '../../crypto/errors.ts'
import { maxK, maxKeyServers, maxN } from '../../protocol/limits.ts'
import type { Code } from '../../protocol/placement.ts'
import { Dice } from './dice.ts'
import { absenceSettings, chainOf, lossSettings } from './durability.ts'
import { type Experiment, realNumber, wholeNumber } from './experiment.ts'
import { meanYearsToLoss } from './markov.ts'
import { atLeastOnce, binomialTail, columnsOf, countOf, proportion, shown } from './statistics.ts'
import { lockoutChance, type VaultSettings, vaultLoss, vaultSettings } from './vault-loss.ts'

const settings = {
  peers: wholeNumber('storage peers', 1, 1_000_000, 20),
  availability: realNumber('share of the time that a peer is up', 0.01, 1, '99%'),
  nines: realNumber('nines wanted, of availability and of surviving a year', 1, 30, '6'),
  ...lossSettings,
  absenceTime: absenceSettings.absenceTime,
  ...vaultSettings,
}
type Settings = Record<Exclude<keyof typeof settings, 'reshare'>, number> & VaultSettings

/** A wider code needs more connections for every read, so it must save this much disk to be preferred. */
const worthwhileSaving = 1.1
const sampledMoments = 100_000

const upTo = (last: number) => Array.from({ length: last }, (_, i) => i + 1)
const ninesOf = (chance: number) => Math.floor(-10 * Math.log10(chance)) / 10
const chanceTooFewUp = ({ k, n }: Code, availability: number) => binomialTail(n, n - k + 1, 1 - availability)

function assess(code: Code, given: Settings) {
  const { k, n } = code
  const chain = chainOf(code, given)
  return {
    k,
    n,
    unavailability: chanceTooFewUp(code, given.availability),
    lossPerYear: -Math.expm1(-1 / meanYearsToLoss(chain)),
    diskPerByte: n / k,
    // Relayed coding: the upload, the blocks that the relay collects, and a piece for each other coding peer.
    writeTransfersPerByte: n === k ? 1 : 2 + (n - k - 1) / k,
    repairBytesPerByteYear: n * chain.deathRate,
  }
}

/** For each k, the fewest pieces that meet the goal. */
function frontier(given: Settings, goal: number) {
  const widest = Math.min(given.peers, maxN)
  return upTo(Math.min(maxK, widest)).flatMap((k) =>
    upTo(widest)
      .values()
      .drop(k - 1)
      .map((n) => assess({ k, n }, given))
      .filter(({ unavailability, lossPerYear }) => unavailability <= goal && lossPerYear <= goal)
      .take(1)
      .toArray(),
  )
}

/** All the time that a key server is down is taken to be absences, of which it has as many as that takes. */
const absencesOf = ({ availability, absenceTime }: Settings) => [
  { rate: (1 / availability - 1) / absenceTime, years: absenceTime },
]

/** The log needs a majority, so t is the smallest one. From three servers up, no single one can read a vault. */
function thresholds(given: Settings, n: number) {
  const { peers, availability, years } = given
  const all = upTo(Math.min(peers, maxKeyServers))
    .map((m) => ({ t: Math.floor(m / 2) + 1, m }))
    .filter(({ t }) => t <= n)
    .map(({ t, m }) => {
      const lockedOut = lockoutChance({ ...given, t, m }, absencesOf(given))
      const keyUnavailability = chanceTooFewUp({ k: t, n: m }, availability)
      return { t, m, keyUnavailability, lockedOut, lockedOutPerYear: atLeastOnce(lockedOut, 1 / years) }
    })
  return all.length >= 3 ? all.slice(2) : all
}

/** The goal is for one segment, and a vault has many. */
function adviceForVault({ k, n }: Code, given: Settings, segments: number, goal: number): string[] {
  const enough = upTo(Math.min(given.peers, maxN))
    .slice(n - 1)
    .find((wider) => atLeastOnce(assess({ k, n: wider }, given).lossPerYear, segments) <= goal)
  if (enough === n) return []
  const remedy = enough ? `use --code ${k}/${enough}` : 'add peers or choose a smaller k'
  return [`For all of its segments together to meet the goal, ${remedy}.`]
}

export const plan: Experiment<Settings> = {
  question: 'Which code and threshold meet a goal on this network, and what do they cost?',
  method:
    'Formulas: the binomial law for availability, checked by sampling, and Markov chains for the loss of a segment ' +
    'and of the key, as in the experiments durability and keys. The goal is for one segment, and for the key. It ' +
    'recommends the narrowest code within 10% of the least disk, and tells what that means for a vault of --size. Key ' +
    'servers are taken to be as many and as often up as storage peers. Left out: peers that fail together, and ' +
    'repairs of pieces after long absences.',
  settings,

  run(given, run) {
    const goal = 10 ** -given.nines
    const codes = frontier(given, goal)
    if (codes.length === 0) {
      const { n, unavailability, lossPerYear } = assess({ k: 1, n: Math.min(given.peers, maxN) }, given)
      throw new InvalidError(
        `no code reaches ${given.nines} nines: even ${n} whole copies give ${ninesOf(Math.max(unavailability, lossPerYear))}. ` +
          'Add peers, keep them up for longer, or ask for fewer nines.',
      )
    }
    const leastDisk = Math.min(...codes.map(({ diskPerByte }) => diskPerByte))
    const code = present(codes.find(({ diskPerByte }) => diskPerByte <= worthwhileSaving * leastDisk))
    const choices = thresholds(given, code.n)
    const best = choices.reduce((a, b) => (b.keyUnavailability < a.keyUnavailability ? b : a))
    const available = choices.filter(({ keyUnavailability }) => keyUnavailability <= goal)
    const lasting = available.find(({ lockedOutPerYear }) => lockedOutPerYear <= goal)
    const threshold = lasting ?? available[0] ?? best
    const thresholdMeetsGoal = lasting !== undefined
    const vault = vaultLoss(given, code, threshold.lockedOut)

    const dice = new Dice(run.seed, 'plan')
    const outages = countOf(sampledMoments, () => countOf(code.n, () => dice.chance(given.availability)) < code.k)
    const sampled = columnsOf('sampledUnavailability', proportion(outages, sampledMoments))
    const flags = { code: `${code.k}/${code.n}`, threshold: `${threshold.t}/${threshold.m}` }
    const k = { column: 'k', label: 'k: pieces needed' }
    return {
      findings: [
        `Use: strew vault create NAME --code ${flags.code} --threshold ${flags.threshold}`,
        `A segment is out of reach ${shown(code.unavailability)} of the time, and lost with chance ${shown(code.lossPerYear)} a year.`,
        `A stored byte costs ${shown(code.diskPerByte)} bytes of disk, ${shown(code.writeTransfersPerByte)} transfers to write, ` +
          `and ${shown(code.repairBytesPerByteYear)} bytes of repair a year.`,
        `The key servers lack a quorum ${shown(threshold.keyUnavailability)} of the time.` +
          (threshold.keyUnavailability <= goal
            ? ''
            : ' That misses the goal: run them on machines that are up more often.'),
        `They lose the key with chance ${shown(threshold.lockedOutPerYear)} a year.` +
          (threshold.lockedOutPerYear <= goal
            ? ''
            : ' That misses the goal: let them heal, and keep a spare one running.'),
        vault.finding,
        ...adviceForVault(code, given, vault.columns.segments, goal),
        ...(code.n === given.peers
          ? ['The code uses every peer, so a lost one must be replaced before repair can run.']
          : []),
      ],
      summary: { ...flags, ...code, ...threshold, thresholdMeetsGoal, ...sampled, ...vault.columns },
      tables: [
        {
          name: 'codes',
          title: 'The fewest pieces that meet the goal, for each k',
          rows: codes,
          figures: [
            { title: 'Disk', x: k, y: { column: 'diskPerByte', label: 'Bytes on disk for each stored byte' } },
            {
              title: 'Repair traffic',
              x: k,
              y: { column: 'repairBytesPerByteYear', label: 'Bytes moved for each stored byte, a year' },
            },
          ],
        },
        { name: 'thresholds', title: 'Thresholds', rows: choices },
      ],
    }
  },
}
