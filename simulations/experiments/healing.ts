import { present } from '../../crypto/errors.ts'
import { chanceOfLastState } from './markov.ts'
import { binomialTail, sum } from './statistics.ts'

/** One cause for which a server goes away and comes back: how often, and for how long on average. */
export interface Absence {
  rate: number
  years: number
}

/** The m seats of a vault's key servers, which replace each other. Times are in years, and rates per server and year. */
export interface Seats {
  t: number
  m: number
  loss: number
  absences: readonly Absence[]
  grace: number
  /** From the end of the grace until there is a spare. */
  spareTime: number
  /** What one change takes, the wait for the next look at the seats included. */
  changeTime: number
}

/** The chance of each number of events in `trials`, from none up. */
function binomialLaw(trials: number, probability: number): number[] {
  let ways = 1
  return Array.from({ length: trials + 1 }, (_, events) => {
    if (events > 0) ways *= (trials - events + 1) / events
    return ways * probability ** events * (1 - probability) ** (trials - events)
  })
}

/**
 * The chance that fewer than t shares are left within `years`, by a Markov chain. A state counts the seats whose server
 * is lost, and those that are behind: their server was away during a change, and has no usable share until it is back.
 * Each wait is exponential, with the mean of the real one. A seat that is overdue and waits for its turn counts as
 * filled, since it is filled as soon as only t servers are sound. The event model has that rule in full.
 */
export function chainLockout({ t, m, loss, absences, grace, spareTime, changeTime }: Seats, years: number): number {
  const odds = sum(absences.map(({ rate, years }) => rate * years))
  const away = odds / (1 + odds)
  const restOfAbsence = odds && sum(absences.map(({ rate, years }) => rate * years ** 2)) / odds
  const overdueAfter = grace + spareTime
  const longAbsenceRate = sum(absences.map(({ rate, years }) => rate * Math.exp(-overdueAfter / years)))

  const counts = Array.from({ length: m - t + 1 }, (_, count) => count)
  const states = counts.flatMap((lost) => counts.slice(0, m - t + 1 - lost).map((behind) => ({ lost, behind })))
  const indexOf = (lost: number, behind: number) =>
    lost + behind > m - t ? states.length : states.findIndex((one) => one.lost === lost && one.behind === behind)
  const noRates = () => new Array<number>(states.length + 1).fill(0)

  const rates = states.map(({ lost, behind }) => {
    const row = noRates()
    const add = (to: number, rate: number) => {
      row[to] = present(row[to]) + rate
    }
    const holders = m - lost - behind
    /** A change needs t of `dealers` to be up, and leaves the others behind. */
    const change = (nextLost: number, nextBehind: number, dealers: number, rate: number) => {
      for (const [missed, chance] of binomialLaw(dealers, away).entries()) {
        if (dealers - missed >= t) add(indexOf(nextLost, nextBehind + missed), rate * chance)
      }
    }
    const quorate = binomialTail(holders, t, 1 - away)
    /** For a change that is tried until it succeeds, so that its mean wait grows by that for t holders. */
    const waiting = (mean: number) => 1 / (mean * quorate + (1 - quorate) * restOfAbsence)

    add(indexOf(lost + 1, behind), holders * loss)
    if (behind > 0) add(indexOf(lost + 1, behind - 1), behind * loss)
    if (behind > 0) change(lost, behind - 1, holders, waiting((restOfAbsence + changeTime) / behind))
    if (lost > 0) change(lost - 1, behind, holders, waiting(overdueAfter / lost + changeTime))
    change(lost, behind, holders - 1, holders * longAbsenceRate)
    return row
  })
  return chanceOfLastState([...rates, noRates()], years)
}
