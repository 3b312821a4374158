import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import { isRemote, recursiveHelp, sourcesAndDestination } from '../arguments.ts'
import type { JsonOption } from '../output.ts'
import { copyOrMove } from '../transfer/between-vaults.ts'

/** A local side is refused: a slip such as a forgotten `VAULT:` must not delete the only safe copy. */
function mv(sources: string[], destination: string, options: JsonOption): Promise<void> {
  const local = sources.find((source) => !isRemote(source))
  if (local !== undefined) {
    throw new InvalidError(
      `"${local}" is not in a vault, and mv takes only VAULT:PATH.\nStore a local file with \`strew put\`, and then delete it.`,
    )
  }
  if (!isRemote(destination)) {
    throw new InvalidError(
      `"${destination}" is not in a vault, and mv takes only VAULT:PATH.\nFetch a file with \`strew get\`, and then delete it with \`strew rm\`.`,
    )
  }
  const [source = '', ...others] = sources
  if (others.length > 0) throw new InvalidError('mv takes one file or folder at a time')
  return copyOrMove('move', source, destination, options)
}

export function register(program: Command): void {
  program
    .command('mv')
    .description("move a file, or a folder's contents; within a vault no data moves")
    .argument('<vault:from>')
    .argument('<vault:to>')
    .allowExcessArguments()
    .option('-r, --recursive', recursiveHelp)
    .option('--json', 'print JSON')
    .action((_from, _to, options: JsonOption, { args }: Command) => mv(...sourcesAndDestination(args), options))
}
