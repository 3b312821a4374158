const z95 = 1.959964
/** Student's t at 95%, by degrees of freedom from 1. */
const t95 = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262]

/** A value with its 95% confidence interval. */
export interface Estimate {
  value: number
  low: number
  high: number
}

/** Wilson's score interval, which stays meaningful when every trial ends the same way. */
export function proportion(successes: number, trials: number): Estimate {
  const squared = z95 ** 2
  const centre = (successes + squared / 2) / (trials + squared)
  const half = (z95 * Math.sqrt((successes * (trials - successes)) / trials + squared / 4)) / (trials + squared)
  return {
    value: successes / trials,
    low: successes === 0 ? 0 : centre - half,
    high: successes === trials ? 1 : centre + half,
  }
}

export const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0)

/** Student's interval, for two or more independent values of a quantity that cannot be negative. */
export function mean(values: readonly number[]): Estimate {
  const freedom = values.length - 1
  const value = sum(values) / values.length
  const variance = sum(values.map((one) => (one - value) ** 2)) / freedom
  const quantile = t95[freedom - 1] ?? z95 + 2.372 / freedom + 2.823 / freedom ** 2
  const half = quantile * Math.sqrt(variance / values.length)
  return { value, low: Math.max(0, value - half), high: value + half }
}

/** The columns NAME, NAMELow and NAMEHigh. */
export function columnsOf<Name extends string>(name: Name, { value, low, high }: Estimate) {
  const columns = { [name]: value, [`${name}Low`]: low, [`${name}High`]: high }
  return columns as Record<`${Name}${'' | 'Low' | 'High'}`, number>
}

export function countOf(trials: number, succeeds: (trial: number) => boolean): number {
  let count = 0
  for (let trial = 0; trial < trials; trial++) if (succeeds(trial)) count++
  return count
}

/** The chance of at least `least` events in `trials`. It adds only positive terms, so tiny tails keep their digits. */
export function binomialTail(trials: number, least: number, probability: number): number {
  let tail = 0
  for (let events = trials, ways = 1; events >= Math.max(0, least); ways *= events / (trials - events + 1), events--) {
    tail += ways * probability ** events * (1 - probability) ** (trials - events)
  }
  return Math.min(1, tail)
}

/** 1 − (1 − p)^times, exact for tiny p too. */
export function atLeastOnce(probability: number, times: number): number {
  return times === 0 ? 0 : -Math.expm1(times * Math.log1p(-probability))
}

/** Four significant digits, or more where those would round a chance up to 1. */
export function shown(value: number): string {
  if (Number.isInteger(value) && Math.abs(value) < 1e15) return value.toLocaleString('en-US')
  if (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e9) return value.toExponential(2)
  const digits = value > 0.99 && value < 1 ? Math.min(15, 1 - Math.floor(Math.log10(1 - value))) : 4
  return value.toLocaleString('en-US', { maximumSignificantDigits: Math.max(4, digits) })
}

export function shownRate({ value, low, high }: Estimate): string {
  const percent = (share: number) => `${(100 * share).toFixed(2)}%`
  return `${percent(value)} (95% interval ${percent(low)} to ${percent(high)})`
}
