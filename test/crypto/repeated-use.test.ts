import assert from 'node:assert/strict'
import { test } from 'node:test'
import * as z from 'zod'
import { peerIdOf, publicKeyOfPeer } from '../../crypto/ids.ts'
import { count, digest, validate } from '../../crypto/record.ts'

test('a schema gives the same values and errors however often it has been used', () => {
  const schema = z.object({
    hash: digest,
    counts: z.array(count).max(2).default([]),
    kind: z.enum(['a', 'b']).catch('a'),
  })
  const hash = new Uint8Array(32)
  for (let use = 0; use < 500; use++) {
    assert.deepEqual(validate(schema, { hash, kind: 'later', unknown: 1 }, 'it'), { hash, counts: [], kind: 'a' })
    assert.throws(() => validate(schema, { hash: hash.subarray(1) }, 'it'), /malformed: hash: expected 32 bytes/)
    assert.throws(() => validate(schema, { hash, counts: [0, -1] }, 'it'), /malformed: counts\.1: Too small/)
  }
})

test("a caller that changes a peer's key changes only its own copy", () => {
  const key = new Uint8Array(32).fill(7)
  for (let use = 0; use < 3; use++) {
    const read = publicKeyOfPeer(peerIdOf(key))
    assert.deepEqual([...read], [...key])
    read.fill(0)
  }
})
