import { type Command, Help, type HelpConfiguration } from 'commander'
import { type Example, examples } from './examples.ts'

/** What is typed to reach a command, such as `strew vault create`. */
export function fullName(command: Command): string {
  return command.parent ? `${fullName(command.parent)} ${command.name()}` : command.name()
}

/** A command that only holds others borrows the first example of its first. */
export function examplesOf(command: Command): Example[] {
  const [first] = command.commands
  return examples[fullName(command)] ?? (first ? examplesOf(first).slice(0, 1) : [])
}

export function exampleLines(command: Command): string[] {
  return examplesOf(command).flatMap(([line, purpose]) => (purpose ? [`# ${purpose}`, line] : [line]))
}

/** Commander's help, with one example under each command in a list, and all of a command's own at the end. */
export const helpWithExamples: HelpConfiguration = {
  subcommandTerm: (command) => command.name(),
  subcommandDescription(command) {
    const [first] = examplesOf(command)
    return first ? `${command.description()}\n$ ${first[0]}` : command.description()
  },
  formatHelp(command, helper) {
    const lines = exampleLines(command).map((line) => `  ${line}\n`)
    const text = Help.prototype.formatHelp.call(helper, command, helper)
    return lines.length > 0 ? `${text}\nExamples:\n${lines.join('')}` : text
  },
}
