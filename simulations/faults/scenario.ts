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

export const faultKinds = ['crash', 'blackout', 'partition', 'full disk', 'clock jump', 'rot', 'loss'] as const
export type FaultKind = (typeof faultKinds)[number]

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
    faults: faultKinds.filter(() => dice.chance(0.6)),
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
  const faults = drawn.faults.filter((fault) => !longFork || !['partition', 'blackout'].includes(fault))
  return { ...drawn, faults, longFork }
}

export type Scenario = ReturnType<typeof drawScenario>
