import type { Command } from 'commander'
import { InvalidError, StrewError } from '../../../crypto/errors.ts'
import { wholeNumber } from '../../../simulations/experiments/experiment.ts'
import type { runSeed, SeedResult } from '../../../simulations/faults/run.ts'
import { commandOf } from '../../../simulations/report/result.ts'
import { print, report } from '../../output.ts'
import { progressOf } from './progress.ts'

interface Options {
  seed: string
  seeds: string
  realCrypto?: boolean
  trace?: boolean
  json?: boolean
}

const seedCount = wholeNumber('how many seeds to run, counting up from --seed', 1, 10_000_000)

function seedsFrom({ seed, seeds }: Options): string[] {
  const count = seedCount.parse(seeds, '--seeds')
  if (count === 1) return [seed]
  if (!/^\d+$/.test(seed)) throw new InvalidError(`with --seeds, --seed takes a whole number, not "${seed}"`)
  return Array.from({ length: count }, (_, i) => String(BigInt(seed) + BigInt(i)))
}

function replayOf(seed: string, { realCrypto }: Options): string {
  return commandOf('faults', seed, [...(realCrypto ? ['--real-crypto'] : []), '--trace'])
}

async function simulateFaults(options: Options): Promise<void> {
  const seeds = seedsFrom(options)
  if (options.trace && options.json)
    throw new InvalidError('--trace and --json both write to standard output. Choose one.')
  // scripts/bundle-simulator.ts puts these beside the folder of the command's own bundle.
  const bundle = new URL(`../faults/${options.realCrypto ? 'real' : 'quick'}.js`, import.meta.url)
  const simulator: { runSeed: typeof runSeed } = await import(bundle.href)
  const progress = progressOf('faults')
  const failures: (NonNullable<SeedResult['violation']> & { seed: string; replay: string })[] = []
  const counts: Record<string, number> = {}
  let fingerprint = ''
  for (const [i, seed] of seeds.entries()) {
    const result = await simulator.runSeed(seed, options.trace ? print : undefined)
    if (result.violation) failures.push({ seed, ...result.violation, replay: replayOf(seed, options) })
    for (const [name, count] of Object.entries(result.counts)) counts[name] = (counts[name] ?? 0) + count
    fingerprint = result.fingerprint
    if (!options.trace) progress((i + 1) / seeds.length)
  }
  const tally = ['operations done', 'operations failed', 'entries', 'repairs', 'calls']
  const faults = Object.keys(counts).filter((name) => name.startsWith('fault: '))
  const listed = (names: string[]) =>
    names.map((name) => `${name.replace('fault: ', '')} ${counts[name] ?? 0}`).join(', ')
  report(options, { seed: options.seed, seeds: seeds.length, failures, fingerprint, counts }, () => [
    `${seeds.length - failures.length} of ${seeds.length} seeds passed. The last one's fingerprint is ${fingerprint}.`,
    `  Work: ${listed(tally)}`,
    `  Faults: ${listed(faults.sort()) || 'none'}`,
    `  Liars: ${listed(['lying key servers', 'forks', 'forks reported', 'cheats named'])}`,
    ...failures.flatMap(({ seed, check, atMs, detail, replay }) => [
      `Seed ${seed} failed at ${atMs / 1000} s: ${check}: ${detail}`,
      `  Replay it with: ${replay}`,
    ]),
  ])
  if (failures.length > 0) throw new StrewError(`${failures.length} of ${seeds.length} seeds broke a promise`)
}

export function registerFaults(parent: Command): void {
  parent
    .command('faults')
    .description('Do the promises hold while the network, disks, peers and writers misbehave?')
    .option('--seed <text>', 'the same seed gives the same run', '1')
    .option('--seeds <count>', seedCount.describe, '1')
    .option('--real-crypto', 'use BLS12-381 and Ed25519 instead of their quick stand-ins')
    .option('--trace', 'print every fault, operation, entry and call')
    .option('--json', 'print the results as JSON')
    .action(simulateFaults)
}
