import { Command, CommanderError } from 'commander'
import { type ErrorKind, kindOf, messageOf, systemCodeOf } from '../crypto/errors.ts'
import manifest from '../package.json' with { type: 'json' }
import { printable } from '../platform/terminal.ts'
import { fileCommands } from './file-commands.ts'
import { networkCommands } from './network-commands.ts'

const exitCodes: Record<ErrorKind, number> = {
  failure: 1,
  invalid: 2,
  'not-found': 3,
  denied: 4,
  unavailable: 5,
  damaged: 6,
  conflict: 7,
}

const program = new Command('strew')
  .description('Peer-to-peer storage on machines that you do not trust.')
  .version(manifest.version)
  // `get --version` is the command's own option.
  .enablePositionalOptions()
  .showHelpAfterError('Add --help to see how the command is used.')
  .exitOverride()

// Only the module of the command that runs is loaded. Help, and a name that is not known, need them all.
const commands = { ...fileCommands, ...networkCommands }
const wanted = Object.entries(commands).filter(([name]) => name === process.argv[2])
for (const [, load] of wanted.length > 0 ? wanted : Object.entries(commands)) (await load()).register(program)

// A reader that has seen enough, as `head` does, is no failure of ours.
process.stdout.on('error', (error) => {
  if (systemCodeOf(error) !== 'EPIPE') process.stderr.write(`strew: cannot write the output: ${error.message}\n`)
  process.exit(systemCodeOf(error) === 'EPIPE' ? 0 : exitCodes.failure)
})
// Nor is a warning that nobody reads a reason to give up half way.
process.stderr.on('error', () => {})

try {
  await program.parseAsync()
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : exitCodes.invalid
  } else {
    process.stderr.write(`strew: ${messageOf(error).split('\n').map(printable).join('\n')}\n`)
    if (process.env.STREW_DEBUG) console.error(error)
    process.exitCode = exitCodes[kindOf(error)]
  }
}
