import { InvalidError, present } from '../../crypto/errors.ts'
import { parseDuration, parseSize } from '../../platform/quantities.ts'

export type Value = number | string | boolean
export type Row = Record<string, Value>

/** A plot of a table's columns. Where the columns yLow and yHigh exist, they are drawn as y's interval. */
export interface Figure {
  title: string
  x: Axis
  y: Axis
  /** One colour for each value of this column. */
  series?: string
  /** What theory predicts. With it, y is drawn as dots and this as the line. */
  theory?: string
}

export interface Axis {
  column: string
  label: string
  scale?: 'log' | 'point'
  /** Values below this are left out of the plot. */
  floor?: number
}

export interface Table {
  /** Its key in the JSON, and part of its CSV file's name. */
  name: string
  title: string
  rows: Row[]
  figures?: Figure[]
}

export interface Outcome {
  /** The answer in a few lines. */
  findings: string[]
  /** The headline figures, which go at the top level of the JSON. */
  summary: Row
  tables: Table[]
}

export interface Setting {
  describe: string
  /** As a user would type it. Without one, the experiment gets undefined. */
  fallback?: string
  parse(text: string, flag: string): number
}

export interface Run {
  seed: string
  /** Call it between steps, with the share of the work that is done. */
  progress(done: number): void
}

/** A setting named `repairTime` is the flag --repair-time. */
export interface Experiment<Settings = Record<string, number | undefined>> {
  question: string
  /** Which of the product's code runs, and what the model leaves out. */
  method: string
  /** For one that replaces its thread's timers: it starts at once, and the others run beside it. */
  onOwnThread?: boolean
  settings: { [Name in keyof Settings]-?: Setting }
  /** The same seed and settings must give the same outcome. */
  run(settings: Settings, run: Run): Outcome | Promise<Outcome>
}

export function wholeNumber(describe: string, min: number, max: number, fallback?: number): Setting {
  const parse = (text: string, flag: string) => {
    const value = /^\d+([,_]\d{3})*$/.test(text.trim()) ? Number(text.replace(/[,_]/g, '')) : Number.NaN
    if (value >= min && value <= max) return value
    throw new InvalidError(`${flag} takes a whole number from ${min} to ${max}, not "${text}"`)
  }
  return { describe, fallback: fallback?.toString(), parse }
}

/** Also takes a percentage. */
export function realNumber(describe: string, min: number, max: number, fallback: string): Setting {
  const parse = (text: string, flag: string) => {
    const match = /^(\d*\.?\d+(?:e-?\d+)?)\s*(%?)$/.exec(text.trim())
    const value = Number(match?.[1]) / (match?.[2] ? 100 : 1)
    if (value >= min && value <= max) return value
    throw new InvalidError(`${flag} takes a number from ${min} to ${max}, such as ${fallback}, not "${text}"`)
  }
  return { describe, fallback, parse }
}

export const yearMs = parseDuration('1y')

/** The experiment gets it in years. */
export function duration(describe: string, min: string, max: string, fallback?: string): Setting {
  const parse = (text: string, flag: string) => {
    const ms = parseDuration(text)
    if (ms >= parseDuration(min) && ms <= parseDuration(max)) return ms / yearMs
    throw new InvalidError(`${flag} takes a duration from ${min} to ${max}, not "${text}"`)
  }
  return { describe, fallback, parse }
}

/** The experiment gets it in bytes. */
export function size(describe: string, fallback: string): Setting {
  return { describe, fallback, parse: parseSize }
}

/** The experiment gets the number that stands for the word. */
export function choice(describe: string, words: Record<string, number>, fallback: string): Setting {
  const parse = (text: string, flag: string) => {
    if (Object.hasOwn(words, text)) return present(words[text])
    throw new InvalidError(`${flag} takes one of ${Object.keys(words).join(', ')}, not "${text}"`)
  }
  return { describe, fallback, parse }
}

/** The experiment's settings from what was typed, by name. */
export function settingsOf(
  { settings }: Pick<Experiment, 'settings'>,
  typed: Record<string, unknown>,
): Record<string, number | undefined> {
  const parsed = Object.entries(settings).map(([name, { fallback, parse }]) => {
    const text = typed[name] ?? fallback
    return [name, text === undefined ? undefined : parse(String(text), flagOf(name))]
  })
  return Object.fromEntries(parsed)
}

export function flagOf(setting: string): string {
  return `--${setting.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`
}

/** Maps `cases` while reporting progress from `from` to `to`. */
export function stepThrough<Case, Result>(
  run: Run,
  [from, to]: [number, number],
  cases: readonly Case[],
  step: (item: Case) => Result,
): Result[] {
  return cases.map((item, i) => {
    const result = step(item)
    run.progress(from + ((to - from) * (i + 1)) / cases.length)
    return result
  })
}

export function pairsOf<A, B>(first: readonly A[], second: readonly B[]): [A, B][] {
  return first.flatMap((a) => second.map((b): [A, B] => [a, b]))
}
