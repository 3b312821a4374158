import { CommanderError } from 'commander'
import { type ErrorKind, kindOf, messageOf, systemCodeOf } from '../crypto/errors.ts'
import { printable } from '../platform/terminal.ts'
import { commandNames } from './command-groups.ts'
import { buildProgram } from './program.ts'

const exitCodes: Record<ErrorKind, number> = {
  failure: 1,
  invalid: 2,
  'not-found': 3,
  denied: 4,
  unavailable: 5,
  damaged: 6,
  conflict: 7,
}

async function run([typed = '', shell = '', _separator, ...given]: readonly string[]): Promise<void> {
  if (typed === '__complete') return (await import('./completion/answer.ts')).answer(shell, given)
  // Only the module of the command that runs is loaded. Help, and a name that is not known, need them all.
  const program = await buildProgram((name) => name === typed || !commandNames.includes(typed))
  await program.parseAsync()
}

// A reader that has seen enough, as `head` does, is no failure of ours.
process.stdout.on('error', (error) => {
  if (systemCodeOf(error) !== 'EPIPE') process.stderr.write(`strew: cannot write the output: ${error.message}\n`)
  process.exit(systemCodeOf(error) === 'EPIPE' ? 0 : exitCodes.failure)
})
// Nor is a warning that nobody reads a reason to give up half way.
process.stderr.on('error', () => {})

try {
  await run(process.argv.slice(2))
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : exitCodes.invalid
  } else {
    process.stderr.write(`strew: ${messageOf(error).split('\n').map(printable).join('\n')}\n`)
    if (process.env.STREW_DEBUG) console.error(error)
    process.exitCode = exitCodes[kindOf(error)]
  }
}
