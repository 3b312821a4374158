import { createReadStream } from 'node:fs'
import { concat } from 'uint8arrays/concat'
import { asBuffer } from '../crypto/bytes.ts'
import { InvalidError, messageOf, NotFoundError, systemCodeOf } from '../crypto/errors.ts'
import { formatSize } from './quantities.ts'

export const maxTextFileBytes = 2 ** 20
const sniffedBytes = 1024
const runBytes = 2 ** 14

export interface TextOptions {
  /** Set where only ASCII matters. Otherwise bytes that are not Unicode are refused, since a code page is a guess. */
  anyCodePage?: boolean
  maxBytes?: number
}

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32le' | 'utf-32be'

const byteOrderMarks: [string, Encoding][] = [
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
]

/** Text holds no NUL, so without a mark the places of the zero bytes give a wide encoding away. */
function encodingOf(bytes: Buffer): Encoding {
  const start = bytes.toString('hex', 0, 4)
  const marked = byteOrderMarks.find(([mark]) => start.startsWith(mark))
  if (marked) return marked[1]
  const sample = bytes.subarray(0, sniffedBytes)
  const [first, second, third, fourth] = [0, 1, 2, 3].map(
    (place) => sample.filter((byte, at) => byte === 0 && at % 4 === place).length > sample.length / 8,
  )
  if (second && third) return fourth ? 'utf-32le' : 'utf-32be'
  if (second) return 'utf-16le'
  return first ? 'utf-16be' : 'utf-8'
}

function decodeUtf32(bytes: Buffer, littleEndian: boolean): string {
  const runs: string[] = []
  for (let start = 0; start < bytes.length; start += runBytes) {
    const points: number[] = []
    for (let at = start; at < Math.min(bytes.length, start + runBytes); at += 4) {
      const point = at + 4 > bytes.length ? Infinity : littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at)
      points.push(point > 0x10ffff ? 0xfffd : point)
    }
    runs.push(String.fromCodePoint(...points))
  }
  return runs.join('').toWellFormed()
}

function lineAt(text: string, index: number): number {
  let line = 1
  for (let at = 0; at < index; at++) if (text[at] === '\n') line++
  return line
}

/** UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Every line of the result ends in `\n` alone. */
export function decodeText(bytes: Uint8Array, what: string, { anyCodePage = false }: TextOptions = {}): string {
  const buffer = asBuffer(bytes)
  const encoding = encodingOf(buffer)
  const decoded = encoding.startsWith('utf-32')
    ? decodeUtf32(buffer, encoding === 'utf-32le')
    : new TextDecoder(encoding).decode(buffer)
  const text = decoded.replace(/^\ufeff+/, '').replace(/\r\n?/g, '\n')
  const bad = anyCodePage ? -1 : text.search(/[\ufffd\0]/)
  if (bad >= 0) {
    throw new InvalidError(
      `${what} is not ${encoding.toUpperCase()} text at line ${lineAt(text, bad)}. Save it as UTF-8.`,
    )
  }
  return text
}

/** Reads a file, a pipe or, for `-`, standard input. `what` names it in errors: "the invitation". */
export async function readTextFile(path: string, what: string, options: TextOptions = {}): Promise<string> {
  const { maxBytes = maxTextFileBytes } = options
  const parts: Buffer[] = []
  let length = 0
  try {
    for await (const part of path === '-' ? process.stdin : createReadStream(path)) {
      length += part.length
      if (length > maxBytes) break
      parts.push(part)
    }
  } catch (error) {
    const code = systemCodeOf(error)
    if (code === 'ENOENT') throw new NotFoundError(`cannot read ${what}: there is no file ${path}`)
    throw new InvalidError(`cannot read ${what}: ${code === 'EISDIR' ? `${path} is a folder` : messageOf(error)}`)
  }
  if (length > maxBytes) throw new InvalidError(`${path} is over ${formatSize(maxBytes)}, too large to be ${what}`)
  return decodeText(concat(parts), `${what} ${path}`, options)
}
