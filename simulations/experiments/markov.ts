import { present } from '../../crypto/errors.ts'
import type { Code } from '../../protocol/placement.ts'
import { sum } from './statistics.ts'

// One segment as a birth-and-death chain. In state i it lacks i pieces: each other piece dies at `deathRate`, and each
// missing one is rebuilt at `repairRate`. State n − k + 1 is loss. Rates are per year.

export interface Chain extends Code {
  deathRate: number
  repairRate: number
}

/** The closed form: the sum of the expected times to get from each state to the next. */
export function meanYearsToLoss({ k, n, deathRate, repairRate }: Chain): number {
  let total = 0
  for (let missing = 0, step = 0; missing <= n - k; missing++) {
    step = (1 + missing * repairRate * step) / ((n - missing) * deathRate)
    total += step
  }
  return total
}

type Matrix = number[][]

const product = (a: Matrix, b: Matrix): Matrix =>
  a.map((row) => row.map((_, j) => row.reduce((total, value, i) => total + value * (b[i]?.[j] as number), 0)))

/**
 * The chance that a chain gets from its first state to its last within `years`, given the rates between its states. By
 * uniformization over a short step and then squaring. No step subtracts, so a chance of 1e-100 keeps its digits.
 */
export function chanceOfLastState(rates: Matrix, years: number): number {
  const pace = 2 * Math.max(1, ...rates.map(sum))
  const squarings = Math.max(10, Math.ceil(Math.log2(8 * pace * years)))
  const expectedJumps = (pace * years) / 2 ** squarings
  const matrixOf = (entry: (from: number, to: number) => number): Matrix =>
    rates.map((row, from) => row.map((_, to) => entry(from, to)))
  const jump = rates.map((row, from) => row.map((rate, to) => rate / pace + (to === from ? 1 - sum(row) / pace : 0)))

  const terms = [matrixOf((from, to) => (from === to ? Math.exp(-expectedJumps) : 0))]
  for (let jumps = 1; jumps <= 12; jumps++) {
    terms.push(product(present(terms.at(-1)), jump).map((row) => row.map((value) => (value * expectedJumps) / jumps)))
  }
  let transition = matrixOf((from, to) => sum(terms.map((term) => present(term[from]?.[to]))))
  for (let i = 0; i < squarings; i++) transition = product(transition, transition)
  return Math.min(1, present(transition[0]?.at(-1)))
}

export function lossChance({ k, n, deathRate, repairRate }: Chain, years: number): number {
  const lost = n - k + 1
  const states = Array.from({ length: lost + 1 }, (_, missing) => missing)
  const rate = (from: number, to: number) =>
    from === lost ? 0 : to === from + 1 ? (n - from) * deathRate : to === from - 1 ? from * repairRate : 0
  return chanceOfLastState(
    states.map((from) => states.map((to) => rate(from, to))),
    years,
  )
}
