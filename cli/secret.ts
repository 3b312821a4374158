import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { stripVTControlCharacters } from 'node:util'
import { InvalidError } from '../crypto/errors.ts'
import { readTextFile } from '../platform/text-file.ts'
import { warn } from './output.ts'

const maxSecretBytes = 4096

export interface SecretSource {
  /** Names the secret in prompts and errors: "the passphrase". */
  what: string
  /** The environment variable that holds it. With `_FILE` added, it names a file that does. */
  variable: string
  /** A file that an option named. It comes before the environment. */
  file?: string | undefined
  /** For a secret that is being chosen: a prompt asks for it twice. */
  confirm?: boolean
}

export const recoveryCodeSource = { what: 'the recovery code', variable: 'STREW_RECOVERY_CODE' }
export const passphraseSource = { what: 'the passphrase', variable: 'STREW_PASSPHRASE' }

async function prompt(questions: readonly string[]): Promise<string[]> {
  const noEcho = new Writable({ write: (_buffer, _encoding, done) => done() })
  using terminal = createInterface({ input: process.stdin, output: noEcho, terminal: true, historySize: 0 })
  const lines = terminal[Symbol.asyncIterator]()
  const answers: string[] = []
  for (const question of questions) {
    process.stderr.write(question)
    const { value, done } = await lines.next()
    process.stderr.write('\n')
    if (done) throw new InvalidError('nothing was entered')
    answers.push(value)
  }
  return answers
}

async function find({ what, variable, file, confirm }: SecretSource): Promise<string> {
  const inEnvironment = process.env[variable]
  if (file === undefined && inEnvironment) return inEnvironment
  const path = file ?? process.env[`${variable}_FILE`]
  if (path) {
    // Blank lines and a terminal's colours must not become part of a passphrase that will later be typed.
    const text = await readTextFile(path, `the file with ${what}`, { maxBytes: maxSecretBytes })
    const lines = stripVTControlCharacters(text).split('\n')
    const secret = lines.filter((line) => line.trim()).join('\n')
    if (secret !== secret.trim() && !variable.endsWith('RECOVERY_CODE'))
      warn(`${what} in ${path} starts or ends with a space. In a passphrase, that counts.`)
    return secret
  }
  if (!process.stdin.isTTY) {
    throw new InvalidError(`${what} is needed. Set ${variable}, name a file in ${variable}_FILE, or use a terminal.`)
  }
  const [secret = '', again = secret] = await prompt([`Enter ${what}: `, ...(confirm ? ['Enter it again: '] : [])])
  if (secret !== again) throw new InvalidError('the two entries differ. Nothing was changed.')
  return secret
}

/** A secret from a file, the environment or a prompt. Never from an argument, which other users can read. */
export async function readSecret(source: SecretSource): Promise<string> {
  const secret = await find(source)
  if (secret === '') throw new InvalidError(`${source.what} is empty`)
  return secret
}
