import { InvalidError } from '../../crypto/errors.ts'
import { maxPathBytes } from '../../protocol/limits.ts'

const maxVaultNameBytes = 255

const shown = (text: string) => JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text)

/** What is wrong with a path, if anything. A path is any other text: it is never normalised. */
export function flawInPath(path: string): string | undefined {
  if (path === '') return 'a path cannot be empty'
  if (!path.isWellFormed() || path.includes('\0')) return `the path ${shown(path)} is not UTF-8 text, or holds a NUL`
  const bytes = Buffer.byteLength(path)
  return bytes > maxPathBytes
    ? `the path ${shown(path)} has ${bytes} bytes, and the limit is ${maxPathBytes}`
    : undefined
}

export function checkPath(path: string): string {
  const flaw = flawInPath(path)
  if (flaw) throw new InvalidError(flaw)
  return path
}

/** `:` ends the name in `VAULT:PATH`, and `@` and `#` tell apart vaults of one name. */
export function isVaultName(name: string): boolean {
  return /^[^:/@#\p{C}\s-]([^:/@#\p{C}]*[^:/@#\p{C}\s])?$/u.test(name) && Buffer.byteLength(name) <= maxVaultNameBytes
}

export function checkVaultName(name: string): string {
  if (isVaultName(name)) return name
  throw new InvalidError(
    `${shown(name)} cannot name a vault. A name has up to ${maxVaultNameBytes} bytes, none of : / @ # or control ` +
      'characters, no space at either end and no - at its start.',
  )
}

/** The prefix of all that lies in a folder: empty for the vault's root, and otherwise ending in `/`. */
export function folderPrefix(path: string): string {
  return path === '' || path.endsWith('/') ? path : `${path}/`
}

export function baseName(path: string): string {
  return path.replace(/\/+$/, '').split('/').at(-1) ?? ''
}
