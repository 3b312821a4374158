import { entropyToMnemonic, mnemonicToEntropy, validateMnemonic } from '@scure/bip39'
import { wordlist } from '@scure/bip39/wordlists/english.js'
import { InvalidError } from '../errors.ts'
import { SigningKey } from '../signature.ts'

const seedBytes = 32
const wordCount = 24
const longestWord = 8
const maxCodeLength = 2048
const maxReadings = 64
const maxHints = 3
const known = new Set(wordlist)

/** The seed and 8 bits of checksum as 24 English words (BIP-39). */
export function recoveryCodeOf(seed: Uint8Array): string {
  if (seed.length !== seedBytes) throw new RangeError(`a recovery code holds ${seedBytes} bytes`)
  return entropyToMnemonic(seed, wordlist)
}

const isCode = (words: readonly string[]) => validateMnemonic(words.join(' '), wordlist)

/** How many letters must be added, dropped, changed or swapped with a neighbour. */
function editDistance(a: string, b: string): number {
  const width = b.length + 1
  const table: number[] = []
  const at = (i: number, j: number) => table[i * width + j] as number
  for (let i = 0; i <= a.length; i++) {
    for (let j = 0; j < width; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : i + j
      const changed = i > 0 && j > 0 ? at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]) : undefined
      table.push(changed === undefined ? i + j : Math.min(changed, swapped, at(i - 1, j) + 1, at(i, j - 1) + 1))
    }
  }
  return at(a.length, b.length)
}

function nearestWords(typed: string): string[] {
  const start = typed.slice(0, 2 * longestWord)
  // No two words of the list share their first four letters.
  const distanceTo = (word: string) =>
    word === typed
      ? Number.POSITIVE_INFINITY
      : start.length === 4 && word.startsWith(start)
        ? 1
        : editDistance(start, word)
  const distances = wordlist.map(distanceTo)
  const least = Math.min(...distances)
  return wordlist.filter((_, i) => distances[i] === least)
}

/** Every way to cut the letters into `count` words of the list. */
function* readings(letters: string, count: number, deadEnds = new Set<string>()): Generator<string[]> {
  if (count === 0 && letters === '') yield []
  const place = `${letters.length} ${count}`
  if (count === 0 || deadEnds.has(place)) return
  deadEnds.add(place)
  for (let length = 1; length <= Math.min(longestWord, letters.length); length++) {
    const word = letters.slice(0, length)
    if (!known.has(word)) continue
    for (const rest of readings(letters.slice(length), count - 1, deadEnds)) {
      deadEnds.delete(place)
      yield [word, ...rest]
    }
  }
}

/** Single slips that would give a right checksum. One wrong guess in 256 does so too, so these are only hints. */
function possibleSlips(words: readonly string[]): string[] {
  return words.flatMap((word, i) => {
    const next = words[i + 1]
    const misread = nearestWords(word).filter((near) => editDistance(word, near) === 1 && isCode(words.with(i, near)))
    return [
      ...misread.map((near) => `word ${i + 1} may be "${near}"`),
      ...(next && isCode(words.toSpliced(i, 2, next, word)) ? [`words ${i + 1} and ${i + 2} may be swapped`] : []),
    ]
  })
}

function faultOf(words: readonly string[]): string {
  const unknown = [...words.entries()].filter(([, word]) => !known.has(word))
  const faults = unknown.slice(0, maxHints).map(([i, word]) => {
    const nearest = nearestWords(word)
    const fitting = nearest.filter((near) => isCode(words.with(i, near)))
    const guesses = (fitting.length > 0 ? fitting : nearest).slice(0, maxHints).map((near) => `"${near}"`)
    return `word ${i + 1} is not in the word list (did you mean ${guesses.join(' or ')}?)`
  })
  if (words.length !== wordCount) faults.unshift(`it has ${words.length} words instead of ${wordCount}`)
  if (faults.length > 0) return faults.join('; ')
  return ['a word is wrong or out of place', ...possibleSlips(words).slice(0, maxHints)].join('; ')
}

/** Reads a code in any case, with any spacing, numbering or punctuation. */
export function seedOfRecoveryCode(text: string): Uint8Array {
  if (text.length > maxCodeLength) throw new InvalidError(`that is too long for a recovery code of ${wordCount} words`)
  const words: string[] =
    text
      .normalize('NFKC')
      .toLowerCase()
      .match(/\p{L}+/gu) ?? []
  const asTyped = words.length === wordCount && words.every((word) => known.has(word))
  const candidates = asTyped ? [words] : readings(words.join(''), wordCount).take(maxReadings).toArray()
  const [code, rival] = candidates.filter(isCode)
  if (code && !rival) return mnemonicToEntropy(code.join(' '), wordlist)
  throw new InvalidError(`the recovery code is not right: ${faultOf(words)}. Compare it with your written copy.`)
}

export const rootKeyOf = (recoveryCode: string) => new SigningKey(seedOfRecoveryCode(recoveryCode))
