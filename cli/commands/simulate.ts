import { access, constants, mkdir, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { Worker } from 'node:worker_threads'
import type { Command } from 'commander'
import { InvalidError, messageOf } from '../../crypto/errors.ts'
import { experiments } from '../../simulations/experiments/catalogue.ts'
import {
  type Experiment,
  flagOf,
  type Outcome,
  type Run,
  settingsOf,
} from '../../simulations/experiments/experiment.ts'
import { csvOf, jsonOf, type Result } from '../../simulations/report/result.ts'
import { report, tell } from '../output.ts'
import { registerFaults } from './simulate/faults.ts'
import { progressOf } from './simulate/progress.ts'

interface Options extends Record<string, unknown> {
  seed: string
  out: string
  json?: boolean
}

function runOnThread(name: string, settings: object, { seed, progress }: Run): Promise<Outcome> {
  const script = new URL('../cli/commands/simulate/worker.js', import.meta.url)
  const worker = new Worker(script, {
    workerData: { name, settings, seed },
    resourceLimits: { maxYoungGenerationSizeMb: 192 },
  })
  return new Promise<Outcome>((resolve, reject) => {
    worker.on('error', reject)
    worker.on('message', (message) => (typeof message === 'number' ? progress(message) : resolve(message)))
  }).finally(() => worker.terminate())
}

async function runOne(name: string, experiment: Experiment, options: Options): Promise<Result> {
  const settings = settingsOf(experiment, options)
  const flags = Object.entries(experiment.settings).flatMap(([setting, { fallback }]) => {
    const text = options[setting] ?? fallback
    return text === undefined ? [] : [[flagOf(setting), String(text)]]
  })
  const { seed } = options
  const progress = progressOf(name)
  const outcome = await (experiment.onOwnThread
    ? runOnThread(name, settings, { seed, progress })
    : experiment.run(settings, { seed, progress }))
  progress(1)
  const { question, method } = experiment
  return { experiment: name, question, method, seed, flags: Object.fromEntries(flags), ...outcome }
}

/** Before the work, so that minutes of it are not lost to a folder that cannot be written. */
async function prepareFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, { recursive: true })
    await access(folder, constants.W_OK)
  } catch (error) {
    throw new InvalidError(`cannot write reports to ${folder}: ${messageOf(error)}. Choose another folder with --out.`)
  }
}

async function simulate(title: string, chosen: [string, Experiment][], options: Options): Promise<void> {
  for (const [, experiment] of chosen) settingsOf(experiment, options)
  const folder = resolve(options.out)
  await prepareFolder(folder)
  const results: Result[] = []
  const started = chosen.map(([name, experiment]) => experiment.onOwnThread && runOne(name, experiment, options))
  for (const [i, [name, experiment]] of chosen.entries()) {
    const result = await (started[i] || runOne(name, experiment, options))
    results.push(result)
    await writeFile(join(folder, `${name}.json`), `${JSON.stringify(jsonOf(result), null, 2)}\n`)
    for (const table of result.tables) await writeFile(join(folder, `${name}-${table.name}.csv`), csvOf(table.rows))
  }
  const { htmlOf } = await import('../../simulations/report/html.ts')
  const page = join(folder, `${title}.html`)
  await writeFile(page, htmlOf(results))

  const byName = Object.fromEntries(results.map((result) => [result.experiment, jsonOf(result)]))
  report(options, byName[title] ?? byName, () =>
    results.flatMap(({ question, findings }) => [question, ...findings.map((finding) => `  ${finding}`)]),
  )
  tell(`The report is ${page}, with JSON and CSV beside it.`)
}

export function register(program: Command): void {
  const parent = program.command('simulate').description('run seeded experiments on how safe the data is')
  const add = (name: string, description: string, chosen: [string, Experiment][]) =>
    parent
      .command(name)
      .description(description)
      .option('--seed <text>', 'the same seed gives the same results', '1')
      .option('--out <folder>', 'where the JSON, CSV and HTML go', 'strew-simulations')
      .option('--json', 'print the results as JSON')
      .action((options: Options) => simulate(name, chosen, options))

  for (const [name, experiment] of Object.entries(experiments)) {
    const command = add(name, experiment.question, [[name, experiment]])
    for (const [setting, { describe, fallback }] of Object.entries(experiment.settings)) {
      command.option(`${flagOf(setting)} <value>`, describe, fallback)
    }
    command.addHelpText('after', `\n${experiment.method}`)
  }
  registerFaults(parent)
  add('all', 'Every experiment with its defaults, in one report', Object.entries(experiments))
}
