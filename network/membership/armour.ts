import { concat } from 'uint8arrays/concat'
import { fromString } from 'uint8arrays/from-string'
import { toString as toText } from 'uint8arrays/to-string'
import type * as z from 'zod'
import { equalBytes } from '../../crypto/bytes.ts'
import { InvalidError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { formatSize } from '../../platform/quantities.ts'
import { maxTextFileBytes, readTextFile } from '../../platform/text-file.ts'

const checksumBytes = 8
const lineLength = 64
const maxBlocks = 100
/**
 * What mail clients and editors add or change: spaces, invisible characters, dashes, quoting and soft line breaks.
 * A no-break space in a legacy code page arrives as U+FFFD.
 */
const decoration = /=20|[\s\p{Cf}\p{Pd}\u2212\ufffd>|="',;]/gu
/** Ligatures and full-width letters. Normalising all of a text could make it eighteen times as long. */
const lookalikes = /[\ufb00-\ufb06\uff01-\uff5e]+/g

/**
 * A record as text that people can mail and paste: base32 with a checksum, between a BEGIN and an END line.
 * Letter case, line breaks, quoting and the text around it do not matter.
 */
export class Armour<T> {
  readonly #kind: string
  readonly #title: string
  readonly #schema: z.ZodType<T>
  readonly #maxBytes: number

  /** `kind` is a few lower-case words, such as "audit ticket". */
  constructor(kind: string, schema: z.ZodType<T>, maxBytes = maxTextFileBytes) {
    this.#kind = kind
    this.#title = `STREW ${kind.toUpperCase()}`
    this.#schema = schema
    this.#maxBytes = maxBytes
  }

  format(value: T): string {
    const record = encodeRecord(value)
    const letters = toText(concat([record, this.#checksum(record)]), 'base32upper')
    const lines = letters.match(new RegExp(`.{1,${lineLength}}`, 'g')) ?? []
    return [`-----BEGIN ${this.#title}-----`, ...lines, `-----END ${this.#title}-----`, ''].join('\n')
  }

  parse(text: string): T {
    if (text.length > this.#maxBytes) {
      throw new InvalidError(`the text is over ${formatSize(this.#maxBytes)}, too large to be the ${this.#kind}`)
    }
    const plain = text.replace(lookalikes, (letters) => letters.normalize('NFKC'))
    const title = this.#title.replace(decoration, '')
    const blocks = plain.replace(decoration, '').toUpperCase().split(`BEGIN${title}`).slice(1)
    if (blocks.length === 0) throw this.#absent(text)
    const whole = blocks.filter((block) => block.includes(`END${title}`))
    if (whole.length === 0) throw this.#damaged('its END line is missing')
    if (whole.length > maxBlocks) throw this.#several()
    // A reply may quote the same block again, whole or in part.
    const [record, ...others] = whole.flatMap(
      (block) => this.#unpack(block.slice(0, block.indexOf(`END${title}`))) ?? [],
    )
    if (!record) throw this.#damaged('its checksum does not match')
    if (others.some((other) => !equalBytes(other, record))) throw this.#several()
    return decodeRecord(this.#schema, record, `the ${this.#kind}`)
  }

  /** From a file in any usual encoding, or from standard input for `-`. */
  async read(path: string): Promise<T> {
    return this.parse(await readTextFile(path, `the ${this.#kind}`, { anyCodePage: true, maxBytes: this.#maxBytes }))
  }

  #checksum(record: Uint8Array): Uint8Array {
    return hash('armour checksum', this.#kind, record).subarray(0, checksumBytes)
  }

  #unpack(letters: string): Uint8Array | undefined {
    let bytes: Uint8Array
    try {
      bytes = fromString(letters, 'base32upper')
    } catch {
      return undefined
    }
    const record = bytes.subarray(0, -checksumBytes)
    return equalBytes(this.#checksum(record), bytes.subarray(-checksumBytes)) ? record : undefined
  }

  #absent(text: string): InvalidError {
    const other = /BEGIN STREW ([A-Z ]{1,40})-/.exec(text)?.[1]
    if (other) return new InvalidError(`this is a Strew ${other.toLowerCase()}, not the ${this.#kind} that is needed`)
    return new InvalidError(`there is no ${this.#kind} in this text: it has no line "-----BEGIN ${this.#title}-----"`)
  }

  #several(): InvalidError {
    return new InvalidError(`the text holds more than one ${this.#kind}. Keep only the one to use.`)
  }

  #damaged(how: string): InvalidError {
    return new InvalidError(
      `the ${this.#kind} is damaged: ${how}. Copy it again from its BEGIN line to its END line, or ask for a new one.`,
    )
  }
}
