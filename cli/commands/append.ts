import type { Command } from 'commander'
import { parseWholeNumber } from '../arguments.ts'
import { type EditOptions, edit } from './edit.ts'

export function register(program: Command): void {
  program
    .command('append')
    .description("add to a file's end, and upload only the new bytes")
    .argument('<vault:path>')
    .argument('<file>', 'a file, or - for standard input')
    .option('--if-version <version>', 'add only to this version', parseWholeNumber)
    .option('--json', 'print JSON')
    .action((remote: string, insert: string, options: EditOptions) => edit(remote, { ...options, insert }))
}
