import { decode, encode, Tokenizer, Type } from 'cborg'
import * as z from 'zod'
import { asBuffer } from './bytes.ts'
import { InvalidError, messageOf } from './errors.ts'

/** The newest format of a vault that this release reads and writes. */
export const newestFormat = 2
/** Each kind of record has its own version, and all but a log's entries are still at the first. */
const firstVersion = 1
/** In all of one record. An item can be one byte on the wire and hundreds in memory, so a limit in bytes is not enough. */
export const maxArrayItems = 2 ** 20
export const maxMapEntries = 2 ** 21

/** A reason may quote the sender's own keys. */
const maxReasonChars = 300
const arrayOfTwo = 0x82

const decodeOptions = {
  strict: true,
  rejectDuplicateMapKeys: true,
  allowIndefinite: false,
  allowBigInt: true,
  allowUndefined: true,
}
/** Otherwise zod describes every wrong item of a list, and only the first is reported. */
const firstFault: z.core.ParseContextInternal<z.core.$ZodIssue> = { abortEarly: true }

/** Data that a later release wrote. It is refused, and never changed or taken for damage. */
export class NewerFormatError extends InvalidError {
  override name = 'NewerFormatError'

  constructor(what: string, version: number, known: number) {
    super(`${what} has format ${version}, and this Strew reads up to format ${known}. Upgrade Strew to open it.`)
  }
}

const malformed = (what: string, reason: string) =>
  new InvalidError(`${what} is malformed: ${reason.slice(0, maxReasonChars)}`)

const anyBytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, 'expected bytes')

export const bytesOf = (length: number) => anyBytes.refine((b) => b.length === length, `expected ${length} bytes`)
export const bytesUpTo = (max: number) => anyBytes.refine((b) => b.length <= max, `expected at most ${max} bytes`)
export const digest = bytesOf(32)
export const count = z.int().nonnegative()

/** Adds up the lengths that the arrays and maps declare, and builds none of them. */
function checkItemCount(bytes: Uint8Array): void {
  if (bytes.length <= maxArrayItems) return
  const tokens = new Tokenizer(asBuffer(bytes), decodeOptions)
  for (let items = 0, entries = 0; !tokens.done(); ) {
    const { type, value } = tokens.next()
    if (Type.equals(type, Type.array)) items += Number(value)
    if (Type.equals(type, Type.map)) entries += Number(value)
    if (items > maxArrayItems || entries > maxMapEntries) {
      throw new InvalidError(`a record has at most ${maxArrayItems} list items and ${maxMapEntries} fields`)
    }
  }
}

/** A record is the CBOR array [format version, value]. Properties that are undefined are left out. */
export function encodeRecord(value: unknown): Uint8Array {
  return encodeInVersion(firstVersion, value)
}

export function encodeInVersion(version: number, value: unknown): Uint8Array {
  const bytes = encode([version, value], { ignoreUndefinedProperties: true })
  checkItemCount(bytes)
  return bytes
}

/** Read before the rest, which a later format may fill with CBOR that this one does not allow. */
export function claimedVersion(bytes: Uint8Array): number {
  if (bytes[0] !== arrayOfTwo || bytes.length < 3) return 0
  if (bytes[1] === firstVersion) return firstVersion
  const { type, value } = new Tokenizer(asBuffer(bytes.subarray(1)), decodeOptions).next()
  return Type.equals(type, Type.uint) ? Number(value) : 0
}

/** The one way in for bytes from a disk or a network. `what` names the record in errors. */
export function decodeRecord<T>(schema: z.ZodType<T>, bytes: Uint8Array, what: string, newest = firstVersion): T {
  let value: unknown
  try {
    const version = claimedVersion(bytes)
    if (version === 0) throw new InvalidError('it has no format version')
    if (version > newest) throw new NewerFormatError(what, version, newest)
    checkItemCount(bytes)
    value = decode(bytes, decodeOptions)[1]
  } catch (error) {
    throw error instanceof NewerFormatError ? error : malformed(what, messageOf(error))
  }
  return validate(schema, value, what)
}

/** Compiling a schema costs about as much as using it this often, and a short command uses most only a few times. */
const usesBeforeCompiling = 256
const parsers = new WeakMap<z.ZodType, { uses: number; parser: z.ZodType }>()

/** Zod's compiled form hands whatever it does not accept to the schema itself, so errors are the same. */
function parserOf<T>(schema: z.ZodType<T>): z.ZodType<T> {
  let known = parsers.get(schema)
  if (!known) {
    known = { uses: 0, parser: schema }
    parsers.set(schema, known)
  }
  if (++known.uses === usesBeforeCompiling) known.parser = z.compile(schema)
  return known.parser as z.ZodType<T>
}

export function validate<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = parserOf(schema).safeParse(value, firstFault)
  if (result.success) return result.data
  const issue = result.error.issues[0]
  const place = issue?.path.length ? `${issue.path.join('.')}: ` : ''
  throw malformed(what, `${place}${issue?.message}`)
}
