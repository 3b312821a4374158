import { decode, encode } from 'cborg'
import * as z from 'zod'
import { InvalidError, messageOf } from './errors.ts'

export const formatVersion = 1

/** Data that a later release wrote. It is refused, and never changed or taken for damage. */
export class NewerFormatError extends InvalidError {
  override name = 'NewerFormatError'

  constructor(what: string, version: number, known = formatVersion) {
    super(`${what} has format ${version}, and this Strew reads up to format ${known}. Upgrade Strew to open it.`)
  }
}

const anyBytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, 'expected bytes')

export const bytesOf = (length: number) => anyBytes.refine((b) => b.length === length, `expected ${length} bytes`)
export const bytesUpTo = (max: number) => anyBytes.refine((b) => b.length <= max, `expected at most ${max} bytes`)
export const digest = bytesOf(32)
export const count = z.int().nonnegative()

/** A record is the CBOR array [format version, value]. Properties that are undefined are left out. */
export function encodeRecord(value: unknown): Uint8Array {
  return encode([formatVersion, value], { ignoreUndefinedProperties: true })
}

/** The one way in for bytes from a disk or a network. `what` names the record in errors. */
export function decodeRecord<T>(schema: z.ZodType<T>, bytes: Uint8Array, what: string): T {
  let decoded: unknown
  try {
    decoded = decode(bytes, { strict: true, rejectDuplicateMapKeys: true, allowIndefinite: false })
  } catch (error) {
    throw new InvalidError(`${what} is malformed: ${messageOf(error)}`)
  }
  if (!Array.isArray(decoded) || !Number.isSafeInteger(decoded[0]) || decoded[0] < 1) {
    throw new InvalidError(`${what} is malformed: it has no format version`)
  }
  if (decoded[0] > formatVersion) throw new NewerFormatError(what, decoded[0])
  return validate(schema, decoded[1], what)
}

export function validate<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = schema.safeParse(value)
  if (result.success) return result.data
  const issue = result.error.issues[0]
  const place = issue?.path.length ? `${issue.path.join('.')}: ` : ''
  throw new InvalidError(`${what} is malformed: ${place}${issue?.message}`)
}
