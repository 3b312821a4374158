import { InvalidError } from '../crypto/errors.ts'

export interface RemotePath {
  vault: string
  path: string
}

/** `VAULT:PATH`. The path may hold more colons. Slashes at its start are dropped, since paths start at the root. */
export function parseRemote(text: string): RemotePath {
  const colon = text.indexOf(':')
  if (colon < 1)
    throw new InvalidError(`"${text}" is not a remote path. Write it as VAULT:PATH, like photos:2024/a.jpg.`)
  return { vault: text.slice(0, colon), path: text.slice(colon + 1).replace(/^\/+/, '') }
}

/** Where either may stand. No vault's name has a slash, so `./a:b` is local. */
export const isRemote = (text: string) => /^[^:/]+:/.test(text)

/** Commander lets only the last argument repeat, so a command with several sources splits its arguments itself. */
export function sourcesAndDestination(all: readonly string[]): [string[], string] {
  return [all.slice(0, -1), all.at(-1) ?? '']
}

export const recursiveHelp = 'accepted, and not needed for a folder'

/** A vault's name, with or without the colon that a remote path has. */
export function parseVault(text: string): string {
  return text.replace(/:$/, '')
}

export function parseWholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text.trim())) throw new InvalidError(`"${text}" is not a whole number`)
  return Number(text)
}

/** `4/8`, or `4 of 8`. */
export function parseFraction(text: string): [number, number] {
  const match = /^(\d{1,6})\s*(?:\/|-?of-?)\s*(\d{1,6})$/.exec(text.trim())
  if (!match) throw new InvalidError(`"${text}" is not two numbers with a slash between them, like 4/8`)
  return [Number(match[1]), Number(match[2])]
}

export interface Threshold {
  t: number
  m: number
}

export function parseThreshold(text: string): Threshold {
  const [t, m] = parseFraction(text)
  return { t, m }
}

/** For an option that may be repeated. */
export const collect = (value: string, earlier: string[] = []) => [...earlier, value]
