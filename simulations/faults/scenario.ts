import { present } from '../../crypto/errors.ts'
import type { Dice } from '../experiments/dice.ts'
import type { Noise } from './wire.ts'

export const pick = <T>(dice: Dice, choices: readonly T[]): T => present(choices[dice.below(choices.length)])

/**
 * `faulty` storage peers may lie, rot or be lost. A write succeeds on k + ⌈(n − k)/2⌉ holders, and without that many
 * of them k pieces and t codewords are left.
 */
const shapes = [
  { k: 2, n: 4, t: 2, m: 3, faulty: 1 },
  { k: 2, n: 4, t: 2, m: 3, faulty: 1 },
  { k: 2, n: 4, t: 2, m: 3, faulty: 1 },
  { k: 3, n: 5, t: 2, m: 3, faulty: 1 },
  { k: 2, n: 6, t: 2, m: 3, faulty: 2 },
  { k: 2, n: 5, t: 3, m: 4, faulty: 1 },
  { k: 2, n: 5, t: 3, m: 5, faulty: 1 },
  { k: 2, n: 5, t: 3, m: 5, faulty: 1 },
]

const weatherKinds = ['crash', 'blackout', 'partition', 'full disk', 'clock jump', 'rot', 'loss'] as const
const accidentKinds = ['restore', 'rotten row', 'full key servers', 'clock leap'] as const
export type AccidentKind = (typeof accidentKinds)[number]
export type FaultKind = (typeof weatherKinds)[number] | AccidentKind

/** Each seed leaves some faults out, since one can hide the bugs that another finds (Groce et al., "Swarm Testing"). */
export function drawScenario(dice: Dice) {
  const noise: Noise = {
    lost: pick(dice, [0, 0.01, 0.03, 0.1]),
    late: pick(dice, [0, 0.01, 0.05, 0.2]),
    duplicated: pick(dice, [0, 0.02, 0.1]),
  }
  const lyingKeyServer = dice.chance(0.2)
  const drawn = {
    ...pick(dice, shapes),
    noise,
    lyingKeyServer,
    faults: weatherKinds.filter(() => dice.chance(0.6)),
    faultEveryMs: pick(dice, [1500, 4000, 10_000]),
    lyingStorage: dice.chance(0.5),
    rogue: dice.chance(0.5),
    /** How long a user waits between two operations. The short one makes them race. */
    thinkMs: pick(dice, [30, 100, 500, 2000, 8000]),
    operationsEach: 7,
    keepMs: pick(dice, [0, 0, 5000]),
    /** Whether the faults begin with the epoch closed, so that writers race to open the next. */
    startsClosed: dice.chance(0.25),
  }
  // Amid all the other faults a liar seldom has a working majority on both sides, so in these seeds it is given one.
  const longFork = lyingKeyServer && dice.chance(0.6)
  const weather = drawn.faults.filter((fault) => !longFork || !['partition', 'blackout'].includes(fault))
  const accidents = accidentKinds.filter(() => !lyingKeyServer && dice.chance(0.5))
  /** Whether any number of key servers may be restored, so that the log can go back or fork, and must be mended. */
  const rollback = accidents.includes('restore') && dice.chance(0.4)
  const faults: FaultKind[] = [...weather, ...accidents]
  const format = dice.chance(0.1) ? 1 : 2
  // Shares from backups of different ages do not add up, so a vault whose key servers all may go back does not heal.
  const heals = format > 1 && !rollback
  const healing = {
    format,
    heals,
    sharesEveryMs: pick(dice, [1000, 20_000, 86_400_000]),
    cheatingKeyServer: heals && !lyingKeyServer && dice.chance(0.3),
    cutsHealing: heals && dice.chance(0.5),
    /** How many key servers are lost one after another, once the other faults have stopped. */
    losses: heals ? pick(dice, [0, 0, 1, 2]) : 0,
  }
  /** Whether the storage peers are small and unequal, and the grace short, so that the auditor evens them out. */
  const evens = dice.chance(0.15)
  const scenario = { ...drawn, ...healing, faults, longFork, rollback, evens }
  // No version expires in a rollback's run, so that each write can be looked for afterwards.
  const kept = { keepMs: 3650 * 86_400_000, rogue: false, faults: [...faults, 'restore', 'restore'] as FaultKind[] }
  return rollback ? { ...scenario, ...kept } : scenario
}

export type Scenario = ReturnType<typeof drawScenario>
