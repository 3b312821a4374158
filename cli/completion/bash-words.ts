export interface BashLine {
  /** Without their quotes. The last is the one at the cursor, and may be empty. */
  words: string[]
  /** A quote that has not been closed. */
  open: string | undefined
}

/** Splits a line that is being typed. Nothing in it is expanded. */
export function splitLine(line: string): BashLine {
  const words: string[] = []
  let word: string | undefined
  let open: string | undefined
  for (let at = 0; at < line.length; at++) {
    const character = line.charAt(at)
    if (!open && ' \t\n'.includes(character)) {
      if (word !== undefined) words.push(word)
      word = undefined
      continue
    }
    word ??= ''
    const escapes = character === '\\' && (!open || (open === '"' && '$`"\\'.includes(line.charAt(at + 1))))
    if (escapes) word += line.charAt(++at)
    else if (character === open) open = undefined
    else if (!open && `'"`.includes(character)) open = character
    else word += character
  }
  return { words: [...words, word ?? ''], open }
}

/** Text as bash must see it to take it for text. Within a quote, undefined for text that would have to leave it. */
export function quoted(text: string, open: string | undefined): string | undefined {
  if (!open) return text.replace(/[^\w./:@%+,=\u0080-\uffff-]/g, '\\$&')
  return (open === '"' ? /["$`\\!]/ : /'/).test(text) ? undefined : text
}

/** Bash breaks words at : = and @ too, and replaces only `tail`, the end of the line after the last such break. */
export function replacements(line: string, tail: string, candidates: readonly string[]): string[] {
  if (!line.endsWith(tail)) return []
  const current = splitLine(line).words.at(-1) ?? ''
  const { words, open } = splitLine(line.slice(0, line.length - tail.length))
  const kept = words.at(-1) ?? ''
  return candidates
    .filter((candidate) => candidate.startsWith(current))
    .flatMap((candidate) => quoted(candidate.slice(kept.length), open) || [])
}
