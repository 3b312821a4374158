import { Command } from 'commander'
import manifest from '../package.json' with { type: 'json' }
import { offerAcceptExpired } from './accept-expired.ts'
import { commandGroups } from './command-groups.ts'
import { helpWithExamples } from './help.ts'

/** `strew`, with the top-level commands that `wanted` picks. By default it has them all. */
export async function buildProgram(wanted: (name: string) => boolean = () => true): Promise<Command> {
  const program = new Command('strew')
    .description('Peer-to-peer storage on machines that you do not trust.')
    .version(manifest.version)
    // `get --version` is the command's own option.
    .enablePositionalOptions()
    .configureHelp(helpWithExamples)
    .showHelpAfterError('Add --help to see how the command is used.')
    .exitOverride()
  for (const [heading, commands] of Object.entries(commandGroups)) {
    program.commandsGroup(`${heading}:`)
    for (const [name, load] of Object.entries(commands)) if (wanted(name)) (await load()).register(program)
  }
  offerAcceptExpired(program)
  return program
    .commandsGroup('Help:')
    .helpCommand('help [command]', "show a command's arguments, options and examples")
}
