import type { Experiment, Outcome, Row } from '../experiments/experiment.ts'

/** One run of one experiment, with all that is needed to repeat it. */
export interface Result extends Outcome, Pick<Experiment, 'question' | 'method'> {
  experiment: string
  seed: string
  /** The flags and their values, as they would be typed. */
  flags: Record<string, string>
}

/** The command that repeats a run, quoted for a POSIX shell. */
export function commandOf(experiment: string, seed: string, flags: readonly string[]): string {
  const quoted = (word: string) => (/^[\w.%-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)
  return ['strew', 'simulate', experiment, '--seed', seed, ...flags].map(quoted).join(' ')
}

export function jsonOf({ experiment, seed, flags, summary, findings, method, tables }: Result) {
  const rows = Object.fromEntries(tables.map(({ name, rows }) => [name, rows]))
  return { experiment, seed, flags, ...summary, findings, method, tables: rows }
}

/** RFC 4180, with a header. */
export function csvOf(rows: readonly Row[]): string {
  const columns = Object.keys(rows[0] ?? {})
  const field = (value: unknown) => (/[",\r\n]/.test(`${value}`) ? `"${`${value}`.replaceAll('"', '""')}"` : value)
  const lines = [columns, ...rows.map((row) => columns.map((column) => row[column]))]
  return lines.map((line) => `${line.map(field).join(',')}\r\n`).join('')
}
