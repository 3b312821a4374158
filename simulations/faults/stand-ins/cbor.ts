import { isAscii } from 'node:buffer'
import * as real from 'cborg'
import { pooledCopy } from './pooled-copy.ts'

// Stands in for `cborg` in crypto/record.ts, and gives the same bytes and values. It handles what records are mostly
// made of: small counts, ASCII, bytes, lists and plain objects. Anything else, and every error, is left to the library.

export { Tokenizer, Type } from 'cborg'

const [countType, bytesType, textType, listType, mapType] = [0x00, 0x40, 0x60, 0x80, 0xa0]
const [falseByte, trueByte, nullByte] = [0xf4, 0xf5, 0xf6]
const maxDepth = 32
const unusual = Symbol('left to the library')

const output = new Uint8Array(2 ** 18)
const outputView = new DataView(output.buffer)
const maxHeadBytes = 9
let written = 0

/** `following` is how many bytes the caller will write behind the head. */
function writeHead(type: number, value: number, following = 0): void {
  if (written + maxHeadBytes + following > output.length) throw unusual
  const width = value < 24 ? 0 : value < 2 ** 8 ? 1 : value < 2 ** 16 ? 2 : value < 2 ** 32 ? 4 : 8
  output[written++] = type | (width === 0 ? value : 55 - Math.clz32(width))
  if (width === 1) output[written] = value
  else if (width === 2) outputView.setUint16(written, value)
  else if (width === 4) outputView.setUint32(written, value)
  else if (width === 8) outputView.setBigUint64(written, BigInt(value))
  written += width
}

function writeText(text: string): void {
  writeHead(textType, text.length, text.length)
  const start = written
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i)
    if (code > 0x7f) throw unusual
    output[start + i] = code
  }
  written += text.length
}

const sortsBefore = (a: string, b: string) => a.length < b.length || (a.length === b.length && a < b)

function writeObject(object: Record<string, unknown>, depth: number): void {
  const keys: string[] = []
  for (const key in object) {
    if (object[key] === undefined) continue
    let at = keys.length
    for (; at > 0 && sortsBefore(key, keys[at - 1] as string); at--) keys[at] = keys[at - 1] as string
    keys[at] = key
  }
  writeHead(mapType, keys.length)
  for (const key of keys) {
    writeText(key)
    write(object[key], depth + 1)
  }
}

function write(value: unknown, depth: number): void {
  if (typeof value === 'string') writeText(value)
  else if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 0) writeHead(countType, value)
  else if (typeof value === 'boolean') writeHead(value ? trueByte : falseByte, 0)
  else if (value === null) writeHead(nullByte, 0)
  else if (typeof value !== 'object' || depth > maxDepth) throw unusual
  else if (Array.isArray(value)) {
    writeHead(listType, value.length)
    for (const item of value) write(item, depth + 1)
  } else if (value instanceof Uint8Array) {
    writeHead(bytesType, value.length, value.length)
    output.set(value, written)
    written += value.length
  } else if (value.constructor === Object) writeObject(value as Record<string, unknown>, depth)
  else throw unusual
}

export function encode(value: unknown, options: { ignoreUndefinedProperties: true }): Uint8Array {
  try {
    written = 0
    write(value, 0)
    return pooledCopy(output, 0, written)
  } catch {
    return real.encode(value, options)
  }
}

let input: Uint8Array = output
let position = 0

/** Moves past `length` bytes, and returns where they start. */
function take(length: number): number {
  position += length
  if (position > input.length) throw unusual
  return position - length
}

/** Only in its shortest form. */
function readCount(minor: number): number {
  if (minor < 24) return minor
  if (minor > 27) throw unusual
  const width = 1 << (minor - 24)
  let value = 0
  for (let at = take(width); at < position; at++) value = value * 256 + (input[at] as number)
  if (value < (width === 1 ? 24 : 2 ** (4 * width)) || value > Number.MAX_SAFE_INTEGER) throw unusual
  return value
}

/** The same field names and IDs come again and again. */
const recentTexts = Array.from({ length: 2 ** 13 }, () => '')

function readText(length: number): string {
  const bytes = input
  const start = take(length)
  let slot = length
  for (let i = 0; i < length && i < 16; i++) slot = (slot * 31 + (bytes[start + i] as number)) & 0xfffff
  slot &= recentTexts.length - 1
  const recent = recentTexts[slot] as string
  let same = 0
  if (recent.length === length) while (same < length && recent.charCodeAt(same) === bytes[start + same]) same++
  if (same === length && recent.length === length) return recent
  const part = Buffer.from(bytes.subarray(start, position))
  if (!isAscii(part)) throw unusual
  const text = part.toString('latin1')
  recentTexts[slot] = text
  return text
}

function read(depth: number): unknown {
  const first = input[take(1)] as number
  if (first >= falseByte && first <= nullByte) return first === nullByte ? null : first === trueByte
  const type = first & 0xe0
  const count = readCount(first & 0x1f)
  if (type === textType) return readText(count)
  if (type === countType) return count
  if (type === bytesType) return pooledCopy(input, take(count), count)
  if (depth > maxDepth) throw unusual
  if (type === listType) {
    const list: unknown[] = []
    for (let i = 0; i < count; i++) list.push(read(depth + 1))
    return list
  }
  if (type !== mapType) throw unusual
  const object: Record<string, unknown> = {}
  let previous = ''
  for (let i = 0; i < count; i++) {
    const key = read(depth + 1)
    // Keys in order cannot repeat.
    if (typeof key !== 'string' || !sortsBefore(previous, key) || key === '__proto__') throw unusual
    object[key] = read(depth + 1)
    previous = key
  }
  return object
}

export function decode(bytes: Uint8Array, options?: real.DecodeOptions): ReturnType<typeof real.decode> {
  try {
    input = bytes
    position = 0
    const value = read(0)
    if (position < bytes.length) throw unusual
    return value
  } catch {
    return real.decode(bytes, options)
  }
}
