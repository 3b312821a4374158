import { printable } from '../platform/terminal.ts'
import { clearProgress } from './progress.ts'

export function print(...lines: string[]): void {
  clearProgress()
  if (lines.length > 0) process.stdout.write(`${lines.map(printable).join('\n')}\n`)
}

/** Progress and advice go to standard error, so that they never mix with a result. */
export function tell(...lines: string[]): void {
  clearProgress()
  process.stderr.write(`${lines.map(printable).join('\n')}\n`)
}

export function warn(message: string): void {
  tell(...`warning: ${message}`.split('\n'))
}

export interface JsonOption {
  json?: boolean | undefined
}

/** Prints a result: as JSON when asked, and otherwise as the lines that `describe` gives. */
export function report<T>(options: JsonOption, result: T, describe: (result: T) => string[]): void {
  const lines = options.json ? JSON.stringify(result, null, 2).split('\n') : describe(result)
  for (let at = 0; at < lines.length; at += 1000) print(...lines.slice(at, at + 1000))
}

export function printArmoured(options: JsonOption, field: string, text: string): void {
  report(options, { [field]: text }, () => text.trimEnd().split('\n'))
}

/** Rows as lines with their columns aligned. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map(printable))
  const widths: number[] = []
  for (const row of cells) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length)
  }
  return cells.map((row) =>
    row.map((cell, i) => (i === row.length - 1 ? cell : cell.padEnd(widths[i] ?? 0))).join('  '),
  )
}
