import { commandNames } from '../command-groups.ts'
import { print } from '../output.ts'
import { buildProgram } from '../program.ts'
import { replacements, splitLine } from './bash-words.ts'
import { type Suggestions, suggest } from './suggest.ts'

/** From the device's own index, so that Tab never waits for the network. A damaged index costs only the names. */
async function vaults(): Promise<string[]> {
  const { knownVaults } = await import('../../owner-client/known-vaults.ts')
  return knownVaults().catch(() => [])
}

async function suggestionsFor([, ...words]: readonly string[]): Promise<Suggestions> {
  const [typed, current] = [words.slice(0, -1), words.at(-1) ?? '']
  const first = typed.find((word) => word !== 'help')
  // The names alone need no command to be loaded.
  if (first === undefined && !current.startsWith('-')) return { words: [...commandNames, 'help'], files: false }
  return suggest(await buildProgram((name) => name === first), typed, current, vaults)
}

/** Answers a completion script. Zsh and fish give the words so far, and do their own matching and quoting. */
export async function answer(shell: string, given: readonly string[]): Promise<void> {
  const [line = '', tail = ''] = given
  const { words, files } = await suggestionsFor(shell === 'bash' ? splitLine(line).words : given)
  print(files ? 'files' : 'no files', ...(shell === 'bash' ? replacements(line, tail, words) : words))
}
