import type { Command, Option } from 'commander'
import { printable } from '../../platform/terminal.ts'

export interface Suggestions {
  words: string[]
  /** Whether local files fit here too. The shell lists those itself. */
  files: boolean
}

/** A place for a value. Its name in the help says what fits there. */
interface Slot {
  name: string
  choices?: readonly string[] | undefined
}

const remoteSlot = /^(vault:.*|from|to)$/
const localSlot = /^(files?|folder|source|destination|from|to|invite|report|token)$/

const placeholdersIn = (usage: string) =>
  [...usage.matchAll(/[<[]([^>\]]+?)(\.\.\.)?[>\]]/g)]
    .map(([, name = '', dots]) => ({ name, repeats: dots !== undefined }))
    .filter(({ name }) => name !== 'options' && name !== 'command')

const slotOf = ({ flags, argChoices }: Option): Slot => ({
  name: placeholdersIn(flags)[0]?.name ?? '',
  choices: argChoices,
})

/** What the argument with this index may be. After one that repeats, it may be that again or a later one. */
function slotsAt(command: Command, index: number): Slot[] {
  const all = placeholdersIn(command.usage()).map((slot, at) => ({
    ...slot,
    choices: command.registeredArguments[at]?.argChoices,
  }))
  const repeating = all.findIndex(({ repeats }) => repeats)
  return all.slice(repeating >= 0 ? Math.min(repeating, index) : index, index + 1)
}

/** Follows the words that have been typed, to the command and the argument that come next. */
function follow(program: Command, typed: readonly string[]) {
  let command = program
  let [index, takesOptions] = [0, true]
  let awaiting: Option | undefined
  for (const word of typed) {
    if (awaiting) awaiting = undefined
    else if (takesOptions && word === '--') takesOptions = false
    else if (takesOptions && /^-./.test(word))
      awaiting = command.options.find(({ short, long, required }) => required && [short, long].includes(word))
    else if (word !== 'help' || command.commands.length === 0) {
      const child = command.commands.find((child) => [child.name(), ...child.aliases()].includes(word))
      const next = child ?? defaultOf(command) ?? command
      if (index === 0) command = next
      if (!child) index++
    }
  }
  return { command, index, takesOptions, awaiting }
}

/** The subcommand whose name may be left out. Commander keeps this to itself. */
function defaultOf(command: Command): Command | undefined {
  return command.commands.find((child) => child.name() === Reflect.get(command, '_defaultCommandName'))
}

async function valuesFor(slots: readonly Slot[], vaults: () => Promise<string[]>): Promise<Suggestions> {
  const endings = new Set(slots.flatMap(({ name }) => (name === 'vault' ? '' : remoteSlot.test(name) ? ':' : [])))
  // Whoever shares a vault chooses its name.
  const names = endings.size > 0 ? (await vaults()).filter((name) => name === printable(name)) : []
  return {
    words: [
      ...slots.flatMap(({ choices = [] }) => choices),
      ...[...endings].flatMap((ending) => names.map((name) => name + ending)),
    ],
    files: slots.some(({ name }) => localSlot.test(name)),
  }
}

/** What can stand in place of `current`, after the words in `typed`. The caller picks those that match it. */
export async function suggest(
  program: Command,
  typed: readonly string[],
  current: string,
  vaults: () => Promise<string[]>,
): Promise<Suggestions> {
  const { command, index, takesOptions, awaiting } = follow(program, typed)
  if (awaiting) return valuesFor([slotOf(awaiting)], vaults)
  const help = command.createHelp()
  const runs = defaultOf(command) ?? command
  if (takesOptions && current.startsWith('-')) {
    const [, flag] = /^(--[^=]+)=/.exec(current) ?? []
    if (!flag) return { words: help.visibleOptions(runs).flatMap(({ long }) => long ?? []), files: false }
    const { words, files } = await valuesFor(runs.options.filter(({ long }) => long === flag).map(slotOf), vaults)
    return { words: words.map((word) => `${flag}=${word}`), files }
  }
  const { words, files } = await valuesFor(slotsAt(runs, index), vaults)
  const subcommands = index === 0 ? help.visibleCommands(command).map((child) => child.name()) : []
  return { words: [...subcommands, ...words], files }
}
