import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import { isRemote, recursiveHelp, sourcesAndDestination } from '../arguments.ts'
import type { JsonOption } from '../output.ts'
import { copyOrMove } from '../transfer/between-vaults.ts'
import { fetchTo } from '../transfer/fetch.ts'
import { store } from '../transfer/store.ts'

function cp(sources: string[], destination: string, { json }: JsonOption): Promise<void> {
  const remote = sources.find(isRemote)
  if (remote === undefined) {
    if (isRemote(destination)) return store(sources, destination, { json })
    throw new InvalidError('neither side is in a vault. Write one as VAULT:PATH, like photos:2024/a.jpg.')
  }
  if (sources.length > 1) {
    throw new InvalidError(`"${remote}" is in a vault, so it must be the only source. Start a local name with ./`)
  }
  return isRemote(destination)
    ? copyOrMove('copy', remote, destination, { json })
    : fetchTo(remote, destination, { json })
}

export function register(program: Command): void {
  program
    .command('cp')
    .description("copy a file, or a folder's contents; within a vault no data moves")
    .usage('[options] <from...> <to>')
    .argument('<from>', 'VAULT:PATH, or local files and folders to store as `strew put` does')
    .argument('<to>', 'VAULT:PATH, or a local place to write to as `strew get` does')
    .allowExcessArguments()
    .option('-r, --recursive', recursiveHelp)
    .option('--json', 'print JSON')
    .action((_from, _to, options: JsonOption, { args }: Command) => cp(...sourcesAndDestination(args), options))
}
