import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import type { Command } from 'commander'
import { exampleLines, fullName } from '../cli/help.ts'
import { buildProgram } from '../cli/program.ts'

export const referencePath = join(import.meta.dirname, '../docs/reference/commands.md')

const lineWidth = 120

const introduction = `# Commands

<!-- Written by \`npm run docs\` from the commands' own help. Change that, and not this page. -->

\`strew COMMAND --help\` prints what this page says of a command. A place in a vault is written \`VAULT:PATH\`, as in
\`photos:2026/beach.jpg\`, and \`photos:\` is the top of that vault. An argument in \`<angle brackets>\` is required, and one
in \`[square brackets]\` is not.`

const wrapped = (command: Command, text: string, indent = '') =>
  command
    .createHelp()
    .boxWrap(text, lineWidth - indent.length)
    .replaceAll('\n', `\n${indent}`)

/** Outside code, Markdown would take these for emphasis or for HTML. */
const asText = (help: string) => help.replace(/`[^`]*`|[*<]/g, (found) => (found.length > 1 ? found : `\\${found}`))

const sentence = (help: string) => asText(help.replace(/^./, (first) => first.toUpperCase()).replace(/[^.?]$/, '$&.'))

const subcommandsOf = (command: Command) =>
  command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => child.name() !== 'help')

/** What a command adds to the end of its help with `addHelpText`. */
function notesOf(command: Command): string {
  let printed = ''
  command.configureOutput({ writeOut: (text) => (printed += text) }).outputHelp()
  return printed.slice(command.helpInformation().length).trim()
}

function sectionsOf(command: Command): string[] {
  const help = command.createHelp()
  const items = [
    ...command.registeredArguments.map((argument) => [argument.name(), help.argumentDescription(argument)]),
    ...command.options.filter(({ hidden }) => !hidden).map((option) => [option.flags, help.optionDescription(option)]),
  ].flatMap(([term, text]) => (text ? [wrapped(command, `- \`${term}\`: ${asText(text)}`, '  ')] : []))
  return [
    `${command.parent?.parent ? '####' : '###'} ${fullName(command)}`,
    wrapped(command, sentence(command.description())),
    `Usage: \`${help.commandUsage(command)}\``,
    items.join('\n'),
    wrapped(command, asText(notesOf(command))),
    ['```sh', ...exampleLines(command), '```'].join('\n'),
    ...subcommandsOf(command).flatMap(sectionsOf),
  ]
}

/** The text of the page that lists every command. */
export async function commandReference(): Promise<string> {
  const program = await buildProgram()
  const groups = [...Map.groupBy(subcommandsOf(program), (command) => command.helpGroup().replace(/:$/, ''))]
  const link = (command: Command) => `[${command.name()}](#strew-${command.name()})`
  const contents = groups.map(([name, commands]) =>
    wrapped(program, `- ${name}: ${commands.map(link).join(', ')}`, '  '),
  )
  const sections = groups.flatMap(([name, commands]) => [`## ${name}`, ...commands.flatMap(sectionsOf)])
  return `${[introduction, contents.join('\n'), ...sections].filter(Boolean).join('\n\n')}\n`
}

if (import.meta.main) {
  mkdirSync(dirname(referencePath), { recursive: true })
  writeFileSync(referencePath, await commandReference())
}
