import assert from 'node:assert/strict'
import { hash, hkdfSync } from 'node:crypto'
import { test } from 'node:test'
import { decode, encode } from 'cborg'
import fc from 'fast-check'
import * as abort from '../../../simulations/faults/stand-ins/abort.ts'
import * as cbor from '../../../simulations/faults/stand-ins/cbor.ts'
import * as sha256 from '../../../simulations/faults/stand-ins/sha256.ts'
import { damaged } from '../../support/fuzz.ts'

const holds = (property, numRuns = 1000) => fc.assert(property, { seed: 1, numRuns })
const asRecords = { ignoreUndefinedProperties: true } as const
const strictly = { strict: true, rejectDuplicateMapKeys: true, allowIndefinite: false }
const edges = [23, 24, 255, 256, 65_535, 65_536, 2 ** 32 - 1, 2 ** 32, 2 ** 53 - 1, 2 ** 53, -0]
const plain = [fc.constantFrom(...edges), fc.nat(), fc.string(), fc.boolean(), fc.constant(null), fc.uint8Array()]
const values = fc.oneof(
  fc.anything({ values: plain }),
  fc.dictionary(fc.string(), fc.nat()).map((fields) => new Map(Object.entries(fields))),
  fc.anything({ withBigInt: true, withTypedArray: true, stringUnit: 'binary' }),
)

function outcomeOf(work) {
  try {
    return { value: work() }
  } catch (error) {
    return { error: String(error) }
  }
}

test('the quick CBOR writes the bytes that the library does', () => {
  holds(
    fc.property(values, (value) => {
      const [quick, real] = [cbor.encode, encode].map((write) => outcomeOf(() => [...write(value, asRecords)]))
      assert.deepEqual(quick, real)
    }),
  )
})

test('the quick CBOR reads and refuses what the library does', () => {
  const sound = fc.anything({ values: plain }).map((value) => encode([1, value]))
  holds(
    fc.property(fc.oneof(sound, sound.chain(damaged)), (bytes) => {
      const [quick, real] = [cbor.decode, decode].map((read) => outcomeOf(() => read(bytes, strictly)))
      assert.deepEqual(quick, real)
    }),
    5000,
  )
})

test("the quick SHA-256 and HKDF give Node's bytes", () => {
  holds(
    fc.property(fc.uint8Array({ maxLength: 200, size: 'max' }), fc.uint8Array(), (secret, info) => {
      assert.deepEqual(sha256.hash('sha256', secret), hash('sha256', secret, 'buffer'))
      const inputs = ['sha256', secret, new Uint8Array(0), info, 32] as const
      assert.deepEqual(new Uint8Array(sha256.hkdfSync(...inputs)), new Uint8Array(hkdfSync(...inputs)))
    }),
  )
})

test("the quick signals tell the same listeners as Node's, in the same order", () => {
  const play = ({ AbortController, AbortSignal }, joins, aborts) => {
    const controllers = Array.from({ length: 4 }, () => new AbortController())
    const signals = controllers.map(({ signal }) => signal)
    controllers[3].abort('early')
    for (const join of joins) signals.push(AbortSignal.any(join.map((at) => signals[at % signals.length])))
    const heard: unknown[] = []
    for (const [at, signal] of signals.entries()) {
      const removed = () => heard.push('removed')
      signal.addEventListener('abort', () => heard.push([at, signals.map(({ reason }) => reason)]))
      signal.addEventListener('abort', () => signal.removeEventListener('abort', removed))
      signal.addEventListener('abort', removed)
    }
    for (const at of aborts) controllers[at].abort(at)
    return heard
  }
  holds(
    fc.property(fc.array(fc.array(fc.nat(20), { maxLength: 3 })), fc.array(fc.nat(3)), (joins, aborts) => {
      assert.deepEqual(play(abort, joins, aborts), play(globalThis, joins, aborts))
    }),
  )
})
