import type { Command } from 'commander'
import { InvalidError, StrewError } from '../../../crypto/errors.ts'
import { wholeNumber } from '../../../simulations/experiments/experiment.ts'
import type { runSeed, SeedResult } from '../../../simulations/faults/run.ts'
import { commandOf } from '../../../simulations/report/result.ts'
import { print, report, tell } from '../../output.ts'
import { runOnThreads } from './faults-jobs.ts'
import { progressOf } from './progress.ts'

interface Options {
  seed: string
  seeds: string
  jobs: string
  realCrypto?: boolean
  trace?: boolean
  json?: boolean
}

type Failure = NonNullable<SeedResult['violation']> & { seed: string }

const seedCount = wholeNumber('how many seeds to run, counting up from --seed', 1, 10_000_000)
const jobCount = wholeNumber('how many seeds to run at once, each on a thread of its own', 1, 256)

function* seedsFrom(first: string, count: number): Generator<string> {
  if (count === 1) yield first
  else for (let i = 0; i < count; i++) yield String(BigInt(first) + BigInt(i))
}

function replayOf(seed: string, { realCrypto }: Options): string {
  return commandOf('faults', seed, [...(realCrypto ? ['--real-crypto'] : []), '--trace'])
}

const lineOf = ({ seed, atMs, check, detail }: Failure) =>
  `Seed ${seed} failed at ${atMs / 1000} s: ${check}: ${detail}`

async function simulateFaults(options: Options): Promise<void> {
  const seeds = seedCount.parse(options.seeds, '--seeds')
  const jobs = Math.min(seeds, jobCount.parse(options.jobs, '--jobs'))
  if (seeds > 1 && !/^\d+$/.test(options.seed))
    throw new InvalidError(`with --seeds, --seed takes a whole number, not "${options.seed}"`)
  if (options.trace && jobs > 1) throw new InvalidError('--trace follows one seed at a time. Leave out --jobs.')
  if (options.trace && options.json)
    throw new InvalidError('--trace and --json both write to standard output. Choose one.')
  // scripts/bundle-simulator.ts puts these beside the folder of the command's own bundle.
  const bundle = new URL(`../faults/${options.realCrypto ? 'real' : 'quick'}.js`, import.meta.url)
  const progress = progressOf('faults')
  const failures: (Failure & { replay: string })[] = []
  const sums: Record<string, number> = {}
  const lastSeed = seeds === 1 ? options.seed : String(BigInt(options.seed) + BigInt(seeds - 1))
  let fingerprint = ''
  let done = 0
  const add = (result: SeedResult) => {
    const { seed, violation } = result
    if (violation) failures.push({ seed, ...violation, replay: replayOf(seed, options) })
    for (const [name, count] of Object.entries(result.counts)) sums[name] = (sums[name] ?? 0) + count
    if (seed === lastSeed) fingerprint = result.fingerprint
    if (options.trace) return
    if (violation && seeds > 1) tell(`${process.stderr.isTTY ? '\r\x1b[K' : ''}${lineOf({ seed, ...violation })}`)
    progress(++done / seeds)
  }
  if (options.trace) {
    const simulator: { runSeed: typeof runSeed } = await import(bundle.href)
    for (const seed of seedsFrom(options.seed, seeds)) add(await simulator.runSeed(seed, print))
  } else await runOnThreads(bundle, seedsFrom(options.seed, seeds), jobs, add)

  // The report does not depend on which thread was done first.
  failures.sort((a, b) => Number(BigInt(a.seed) - BigInt(b.seed)))
  const counts = Object.fromEntries(Object.entries(sums).sort(([a], [b]) => (a < b ? -1 : 1)))
  const tally = ['operations done', 'operations failed', 'entries', 'repairs', 'calls']
  const faults = Object.keys(counts).filter((name) => name.startsWith('fault: '))
  const listed = (names: string[]) =>
    names.map((name) => `${name.replace('fault: ', '')} ${counts[name] ?? 0}`).join(', ')
  report(options, { seed: options.seed, seeds, failures, fingerprint, counts }, () => [
    `${seeds - failures.length} of ${seeds} seeds passed. The last one's fingerprint is ${fingerprint}.`,
    `  Work: ${listed(tally)}`,
    `  Faults: ${listed(faults.sort()) || 'none'}`,
    `  Liars: ${listed(['lying key servers', 'forks', 'forks reported', 'cheats named'])}`,
    `  Mending: ${listed(['mends', 'mends that kept writes', 'mends that listed losses'])}`,
    ...failures.flatMap((failure) => [lineOf(failure), `  Replay it with: ${failure.replay}`]),
  ])
  if (failures.length > 0) throw new StrewError(`${failures.length} of ${seeds} seeds broke a promise`)
}

export function registerFaults(parent: Command): void {
  parent
    .command('faults')
    .description('Do the promises hold while the network, disks, peers and writers misbehave?')
    .option('--seed <text>', 'the same seed gives the same run', '1')
    .option('--seeds <count>', seedCount.describe, '1')
    .option('--jobs <count>', jobCount.describe, '1')
    .option('--real-crypto', 'use BLS12-381 and Ed25519 instead of their quick stand-ins')
    .option('--trace', 'print every fault, operation, entry and call')
    .option('--json', 'print the results as JSON')
    .action(simulateFaults)
}
