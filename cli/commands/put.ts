import type { Command } from 'commander'
import { parseWholeNumber, recursiveHelp, sourcesAndDestination } from '../arguments.ts'
import { type StoreOptions, store } from '../transfer/store.ts'

export function register(program: Command): void {
  program
    .command('put')
    .description("store files, or a folder's contents")
    .usage('[options] <source...> <vault:path>')
    .argument('<source>', 'a file, a folder, or - for standard input; of several, each keeps its name, a folder too')
    .argument('<vault:path>', 'where it goes; a file keeps its name if this ends in / or :')
    .allowExcessArguments()
    .option('-r, --recursive', recursiveHelp)
    .option(
      '--if-version <version>',
      'write only over this version; 0 means that the path must be free',
      parseWholeNumber,
    )
    .option('--json', 'print JSON')
    .action((_source, _path, options: StoreOptions, { args }: Command) =>
      store(...sourcesAndDestination(args), options),
    )
}
