import assert from 'node:assert/strict'
import fc from 'fast-check'
import { StrewError } from '../../crypto/errors.ts'

const seconds = Number(process.env.STREW_FUZZ_SECONDS ?? 0)

/**
 * Checks a property of a parser `numRuns` times from a fixed seed. With STREW_FUZZ_SECONDS it runs for that long instead,
 * from a new seed or from STREW_FUZZ_SEED.
 */
export async function fuzz(property, numRuns = 100) {
  if (!seconds) return fc.assert(property, { seed: 1, numRuns })
  const seed = Number(process.env.STREW_FUZZ_SEED ?? Date.now() % 2 ** 31)
  const details = await fc.check(property, { seed, numRuns: 2 ** 31, interruptAfterTimeLimit: 1000 * seconds })
  console.log(`${details.numRuns} inputs from seed ${seed}`)
  if (details.failed) throw new Error(fc.defaultReportMessage(details), { cause: details.errorInstance })
}

/** Fails the test unless Strew raised the error on purpose. */
export function typed(error) {
  assert.ok(error instanceof StrewError, error)
}

/** What `parse` returns, or undefined if it raises a typed error. */
export function parsedOrRefused(parse) {
  try {
    return parse()
  } catch (error) {
    return typed(error)
  }
}

const edgeBytes = ['00', 'ff', '7f', '80', '0a', '20', 'ffff', '00000000', 'ffffffff', 'ffffff7f', '7fffffff']
const run = fc.oneof(
  fc.uint8Array({ maxLength: 4 }),
  fc.constantFrom(...edgeBytes.map((hex) => Buffer.from(hex, 'hex'))),
)

/** An index with every value as likely as any other. fast-check's own integers favour the ends of their range. */
export const below = (length) => fc.noBias(fc.nat(length - 1))

/** `bytes` after up to three edits, each of which overwrites, inserts, deletes, repeats or cuts short. */
export function damaged(bytes) {
  const edits = [
    (b, at, some) => [b.subarray(0, at), some, b.subarray(at + some.length)],
    (b, at, some) => [b.subarray(0, at), Buffer.of(b[at] ^ (1 << (some[0] % 8))), b.subarray(at + 1)],
    (b, at, some) => [b.subarray(0, at), some, b.subarray(at)],
    (b, at, some) => [b.subarray(0, at), b.subarray(at + 1 + some.length)],
    (b, at, some) => [b.subarray(0, at + (some[0] ?? 0)), b.subarray(at)],
    (b, at) => [b.subarray(0, at)],
  ]
  const original = Buffer.from(bytes)
  return fc
    .array(fc.tuple(below(edits.length), below(original.length), run), { minLength: 1, maxLength: 3 })
    .map((chosen) => chosen.reduce((b, [edit, at, some]) => Buffer.concat(edits[edit](b, at, some)), original))
    .filter((changed) => !changed.equals(original))
}

/** The same, for a text that has one character for each byte. */
export const damagedText = (text) => damaged(Buffer.from(text, 'latin1')).map((bytes) => bytes.toString('latin1'))

export const noise = fc.uint8Array({ maxLength: 200, size: 'max' })

const edgeNumbers = [0, 1, 2, -1, 255, 256, 65_536, 2 ** 26, 2 ** 31, 2 ** 32, 2 ** 40, Number.MAX_SAFE_INTEGER]
const strangers = [null, undefined, true, 0.5, Number.NaN, 2n ** 63n, '', '__proto__', [], {}, new Uint8Array(0)]

function* placesIn(value, path = []) {
  yield [path, value]
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return
  for (const [key, inner] of Object.entries(value)) yield* placesIn(inner, [...path, key])
}

function replaced(value, [key, ...rest], inner) {
  if (key === undefined) return inner
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: replaced(value[key], rest, inner) })
}

/** Mostly values of the same type, so that they pass the schema and reach the code behind it. */
function substitutes(value) {
  if (typeof value === 'number') return fc.constantFrom(value + 1, value - 1, ...edgeNumbers)
  if (typeof value === 'boolean') return fc.constant(!value)
  if (typeof value === 'string' && value) return fc.oneof(damagedText(value), fc.constant(`${value.slice(0, -1)}a`))
  if (value instanceof Uint8Array && value.length > 0)
    return fc.oneof(damaged(value), fc.constantFrom(Buffer.alloc(value.length), Buffer.alloc(value.length, 255)))
  if (Array.isArray(value)) return fc.constantFrom([], value.slice(1), value.toReversed(), [...value, ...value])
  return fc.constantFrom(...strangers)
}

/** A decoded record with one of its fields, at any depth, changed. */
export function altered(value) {
  const places = [...placesIn(value)]
  return below(places.length).chain((at) => {
    const [path, inner] = places[at]
    const other = fc.oneof({ weight: 6, arbitrary: substitutes(inner) }, fc.constantFrom(...strangers))
    return fc.noBias(other).map((substitute) => replaced(value, path, substitute))
  })
}

/** One of the samples, with what `change` makes of it. */
export const eachOf = (samples, change) =>
  below(samples.length).chain((at) => change(samples[at]).map((changed) => ({ at, changed })))
