import { Argument, type Command } from 'commander'
import { type Shell, scripts } from '../completion/scripts.ts'
import { print } from '../output.ts'

export function register(program: Command): void {
  program
    .command('completion')
    .description('print a script with which Tab completes commands, options and vault names')
    .addArgument(new Argument('<shell>', 'the shell that will read it').choices(Object.keys(scripts)))
    .action((shell: Shell) => print(...scripts[shell].split('\n')))
}
