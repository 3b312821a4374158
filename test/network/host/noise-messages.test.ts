import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { Uint8ArrayList } from 'uint8arraylist'
import { decryptBlock, encryptBlock } from '../../../crypto/cipher.ts'
import { DamagedError } from '../../../crypto/errors.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { MessageReader, writeMessages } from '../../../network/host/libp2p/noise-messages.ts'
import { handOver } from '../../../network/transport.ts'
import { same } from '../../support/bytes.ts'

const key = new Uint8Array(32)
const bytesOf = (length) => Uint8Array.from(seededRandom(key)(length))

function ciphers() {
  let [sent, received] = [0, 0]
  return {
    encrypt: (plaintext) => new Uint8ArrayList(...encryptBlock(key, sent++, plaintext.subarray())),
    decrypt: (ciphertext) => decryptBlock(key, received++, ciphertext.subarray()),
  }
}

/** Copies of the parts of `bytes`, each with its own memory, as a socket gives them. */
function cut(bytes, lengths) {
  const slices = []
  for (let at = 0, i = 0; at < bytes.length; at += slices.at(-1).length)
    slices.push(Uint8Array.from(bytes.subarray(at, at + lengths[i++ % lengths.length])))
  return slices
}

const length = fc.oneof(fc.integer({ min: 1, max: 70_000 }), fc.constantFrom(1, 2, 65_519, 65_520, 65_536, 65_537))

test('Noise messages give back what was written, wherever the socket cuts them', () => {
  fc.assert(
    fc.property(fc.array(length, { maxLength: 4 }), fc.array(length, { maxLength: 5 }), (writes, cuts) => {
      const { encrypt, decrypt } = ciphers()
      const texts = writes.map((bytes) => new Uint8ArrayList(bytesOf(bytes), bytesOf(bytes)))
      const wire = Buffer.concat(texts.map((text) => writeMessages(text, encrypt).subarray()))
      const reader = new MessageReader(decrypt, true)
      const slices = cut(wire, [...cuts, 30_000])
      const read = slices.map((slice) => reader.read(slice))
      same(new Uint8ArrayList(...read).subarray(), new Uint8ArrayList(...texts).subarray())
      assert.ok(
        slices.every((slice) => slice.length < 4096),
        'each long slice is freed',
      )
    }),
    { seed: 1, numRuns: 40 },
  )
})

test('a message that comes byte by byte does not keep a slice for each', () => {
  const { encrypt, decrypt } = ciphers()
  const text = bytesOf(5000)
  const reader = new MessageReader((ciphertext) => {
    assert.ok([...ciphertext].length < 100)
    return decrypt(ciphertext)
  }, true)
  const read = cut(writeMessages(text, encrypt).subarray(), [1]).map((slice) => reader.read(slice))
  same(read.at(-1).subarray(), text)
})

test('a changed byte ends the reading, and no wrong byte is given', () => {
  const text = bytesOf(70_000)
  fc.assert(
    fc.property(
      fc.oneof(fc.nat(70_000), fc.constantFrom(0, 1, 65_537)),
      fc.integer({ min: 1, max: 255 }),
      (at, flip) => {
        const { encrypt, decrypt } = ciphers()
        const wire = new Uint8ArrayList(writeMessages(text, encrypt), writeMessages(text, encrypt)).slice()
        wire[at] ^= flip
        assert.throws(() => new MessageReader(decrypt, false).read(wire), DamagedError)
      },
    ),
    { seed: 1, numRuns: 40 },
  )
})

test('only memory that was handed over is freed, and not before its last byte is encrypted', async () => {
  const { encrypt } = ciphers()
  const [kept, given] = [bytesOf(10_000), ...handOver([bytesOf(10_000)])]
  writeMessages(new Uint8ArrayList(kept, given.subarray(0, 9999)), encrypt)
  await undefined
  assert.deepEqual([kept.length, given.length], [10_000, 10_000])
  writeMessages(given.subarray(9999), encrypt)
  await undefined
  assert.deepEqual([kept.length, given.length], [10_000, 0])
})
