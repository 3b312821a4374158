import type { Command } from 'commander'
import { InvalidError } from '../../crypto/errors.ts'
import type { ByteRange } from '../../owner-client/index.ts'
import { parseSize } from '../../platform/quantities.ts'
import { parseWholeNumber, recursiveHelp } from '../arguments.ts'
import { fetchTo } from '../transfer/fetch.ts'

function parseRange(text: string): ByteRange {
  const [first, last, ...rest] = text.split('-')
  if (!first || last === undefined || rest.length > 0)
    throw new InvalidError(`"${text}" is not a range. Write it like 0-1023.`)
  return { first: parseSize(first), last: last === '' ? undefined : parseSize(last) }
}

export function register(program: Command): void {
  program
    .command('get')
    .description("fetch a file, or a folder's contents")
    .argument('<vault:path>')
    .argument(
      '[destination]',
      'a file, a folder, or - for standard output (default: its own name in this folder, where nothing is replaced)',
    )
    .option('-r, --recursive', recursiveHelp)
    .option('--version <version>', 'an older version, as `strew versions` lists them', parseWholeNumber)
    .option('--range <first-last>', 'only these bytes, both ends included', parseRange)
    .option('--json', 'print JSON')
    .action(fetchTo)
}
