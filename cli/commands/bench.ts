import { availableParallelism, cpus } from 'node:os'
import { Argument, type Command } from 'commander'
import { InvalidError, messageOf, present, StrewError } from '../../crypto/errors.ts'
import { parseSize } from '../../platform/quantities.ts'
import { cases, workers } from '../../simulations/bench/catalogue.ts'
import type { Figure, Result } from '../../simulations/bench/results.ts'
import { parseWholeNumber } from '../arguments.ts'
import { report, table, tell } from '../output.ts'
import { interruptibly } from '../with-client.ts'

const leastSizeBytes = 2 ** 20

const rounded = (value: number) => Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 4 })
const shown = ({ value, unit }: Figure) => `${rounded(value)} ${unit}`.trim()

function cells({ baseline, ratio, target, met, cpuSeconds, ...figure }: Result): string[] {
  const bound = target && ('atLeast' in target ? `≥ ${target.atLeast}` : `≤ ${target.atMost}`)
  return [
    figure.name,
    shown(figure),
    baseline ? `${baseline.name}: ${shown(baseline)}` : '',
    ratio === undefined ? '' : rounded(ratio),
    bound ? `${bound} ${met ? 'met' : 'MISSED'}` : '',
    cpuSeconds === undefined ? '' : rounded(cpuSeconds),
  ]
}

async function bench(
  names: string[],
  { size = 2 ** 30, runs = 3, json }: { size?: number; runs?: number; json?: boolean },
) {
  if (size < leastSizeBytes || runs < 1)
    throw new InvalidError('the benchmark needs a size of at least 1 MiB, and one run or more')
  const results: (Result & { case: string })[] = []
  const failed: { case: string; reason: string }[] = []
  for (const name of names.length > 0 ? names : Object.keys(cases)) {
    tell(`${name}:`)
    try {
      for await (const result of (await present(cases[name])())({ sizeBytes: size, runs })) {
        results.push({ case: name, ...result })
        tell(`  ${cells(result).filter(Boolean).join(' | ')}`)
      }
    } catch (error) {
      failed.push({ case: name, reason: messageOf(error) })
      tell(...`  failed: ${messageOf(error)}`.split('\n'))
    }
  }
  const machine = { cpu: cpus()[0]?.model, cores: availableParallelism(), node: process.versions.node }
  report({ json }, { machine, sizeBytes: size, runs, results, failed }, () => [
    `Medians of ${runs} on ${machine.cores} cores of ${machine.cpu}, Node ${machine.node}.`,
    ...table([['CASE', 'RESULT', 'BASELINE', 'RATIO', 'TARGET', 'CPU s'], ...results.map(cells)]),
  ])
  if (failed.length > 0)
    throw new StrewError(`these cases did not finish: ${failed.map((failure) => failure.case).join(', ')}`)
}

export function register(program: Command): void {
  program
    .command('bench')
    .description(
      'measure Strew beside its baselines, on throw-away networks; all cases take about an hour on two cores',
    )
    .addArgument(new Argument('[cases...]').choices(Object.keys(cases)))
    .option('--size <size>', 'of the large file (default: 1GiB)', parseSize)
    .option('--runs <count>', 'how many runs give each median (default: 3)', parseWholeNumber)
    .option('--json', 'print JSON')
    .action((names: string[], options) => interruptibly(() => bench(names, options)))
  program
    .command('bench-worker', { hidden: true })
    .addArgument(new Argument('<name>').choices(Object.keys(workers)))
    .argument('[args...]')
    .action((name: string, args: string[]) => present(workers[name])(...args))
}
