import type { Dice } from './dice.ts'
import { atLeastOnce, binomialTail } from './statistics.ts'

/** Something that strikes each of m servers at `rate`, and is fatal once `fatal` are struck within one period. */
export interface Hazard {
  m: number
  fatal: number
  rate: number
  period: number
  years: number
}

export function exactChance({ m, fatal, rate, period, years }: Hazard): number {
  const within = (span: number) => binomialTail(m, fatal, -Math.expm1(-rate * span))
  const whole = Math.floor(years / period)
  const early = atLeastOnce(within(period), whole)
  return early + (1 - early) * within(Math.max(0, years - whole * period))
}

export function strikesFatally({ m, fatal, rate, period, years }: Hazard, dice: Dice): boolean {
  const struck = new Set<number>()
  for (let time = dice.wait(m * rate), current = 0; time < years; time += dice.wait(m * rate)) {
    if (Math.floor(time / period) > current) struck.clear()
    current = Math.floor(time / period)
    if (struck.add(dice.below(m)).size >= fatal) return true
  }
  return false
}
