import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { test } from 'node:test'
import { generateKeyPairFromSeed } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { encode } from 'cborg'
import fc from 'fast-check'
import * as z from 'zod'
import { toHex, uint64 } from '../../crypto/bytes.ts'
import { decrypt, encrypt } from '../../crypto/cipher.ts'
import { hash } from '../../crypto/hash.ts'
import { peerIdOf, publicKeyOfPeer, rootKeyOfUser, userIdOf } from '../../crypto/ids.ts'
import { MerkleTree, rootFromProof } from '../../crypto/merkle.ts'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord, maxArrayItems, maxMapEntries } from '../../crypto/record.ts'
import { SignedRecord, SigningKey, verifies } from '../../crypto/signature.ts'
import { fuzz } from '../support/fuzz.ts'

const random = seededRandom('foundations')

test('a hash changes with its label and with the borders between its parts', () => {
  const hashes = [hash('a', 'bc'), hash('ab', 'c'), hash('a', 'b', 'c'), hash('b', 'bc')]
  assert.equal(new Set(hashes.map(toHex)).size, 4)
})

test('a hash is SHA-256 of the label and the parts, each behind its length, however long they are', () => {
  const length = fc.oneof(fc.nat(40), fc.integer({ min: 940, max: 1030 }), fc.nat(3000))
  fc.assert(
    fc.property(fc.array(length, { maxLength: 30 }), (lengths) => {
      const parts = lengths.map((bytes) => random(bytes))
      const framed = [Buffer.from('strew/1/a'), ...parts].flatMap((part) => [uint64(part.length), part])
      assert.equal(toHex(hash('a', ...parts)), createHash('sha256').update(Buffer.concat(framed)).digest('hex'))
    }),
    { seed: 1, numRuns: 500 },
  )
})

test('a signature that verified once does not vouch for another message, label or key', () => {
  const [key, other] = [new SigningKey(random(32)), new SigningKey(random(32))]
  const message = random(10)
  const signature = key.sign('one', message)
  assert.ok(verifies(key.publicKey, 'one', message, signature))
  assert.ok(!verifies(key.publicKey, 'one', random(10), signature))
  assert.ok(!verifies(key.publicKey, 'two', message, signature))
  assert.ok(!verifies(other.publicKey, 'one', message, signature))
  assert.ok(!verifies(key.publicKey, 'one', message, other.sign('one', message)))
})

test('a message opens only whole, and only under its key and label', () => {
  const key = random(32)
  const message = encrypt(key, 'one', Buffer.from('secret'), random)
  assert.equal(Buffer.from(decrypt(key, 'one', message)).toString(), 'secret')
  assert.throws(() => decrypt(key, 'two', message), { name: 'DamagedError' })
  assert.throws(() => decrypt(random(32), 'one', message), { name: 'DamagedError' })
  for (let i = 0; i < message.length; i++) {
    assert.throws(() => decrypt(key, 'one', message.with(i, message[i] ^ 1)), { name: 'DamagedError' })
    assert.throws(() => decrypt(key, 'one', message.subarray(0, i)), { name: 'DamagedError' })
  }
})

test('a signature fits one key, one label and one body', () => {
  const key = new SigningKey(random(32))
  const record = new SignedRecord('one', z.number())
  const signed = record.sign(key, 7)
  assert.equal(record.open(signed, key.publicKey), 7)
  assert.throws(() => record.open(signed, new SigningKey(random(32)).publicKey), { name: 'DeniedError' })
  assert.throws(() => new SignedRecord('two', z.number()).open(signed, key.publicKey), { name: 'DeniedError' })
  assert.throws(() => record.open({ ...signed, body: record.sign(key, 8).body }, key.publicKey), {
    name: 'DeniedError',
  })
})

test('a peer ID is the one that libp2p derives, and IDs give their keys back', async () => {
  const seed = random(32)
  const { publicKey } = new SigningKey(seed)
  assert.equal(peerIdOf(publicKey), peerIdFromPrivateKey(await generateKeyPairFromSeed('Ed25519', seed)).toString())
  assert.equal(toHex(publicKeyOfPeer(peerIdOf(publicKey))), toHex(publicKey))
  assert.equal(toHex(rootKeyOfUser(userIdOf(publicKey))), toHex(publicKey))
})

test('a Merkle proof holds for its own leaf and position alone', () => {
  const provesLeaf = (root, leaf, proof) => toHex(rootFromProof(leaf, proof) ?? new Uint8Array(0)) === toHex(root)
  for (let leafCount = 1; leafCount < 20; leafCount++) {
    const leaves = Array.from({ length: leafCount }, (_, i) => hash('leaf', i))
    const tree = new MerkleTree(leaves)
    for (const [index, leaf] of leaves.entries()) {
      const proof = { index, leafCount, siblings: tree.proof(index) }
      assert.ok(provesLeaf(tree.root, leaf, proof))
      assert.ok(!provesLeaf(tree.root, hash('other'), proof))
      assert.ok(!provesLeaf(tree.root, leaf, { ...proof, index: index + 1 }))
      assert.ok(!provesLeaf(tree.root, leaf, { ...proof, leafCount: leafCount + 1 }))
    }
  }
})

test('a record from a newer format is refused by name', () => {
  assert.throws(() => decodeRecord(z.number(), encode([2, 1]), 'the thing'), {
    name: 'NewerFormatError',
    message: /the thing has format 2/,
  })
})

test('bytes that are no record get a typed error', async () => {
  const schema = z.object({ name: z.string() })
  const refused = (bytes) => assert.throws(() => decodeRecord(schema, bytes, 'it'), { kind: 'invalid' })
  await fuzz(fc.property(fc.uint8Array({ maxLength: 64 }), refused), 2000)
  refused(Buffer.alloc(200_000, 0x81))
  refused(Buffer.from('82019b00000000ffffffff', 'hex'))
})

test('a record of too many items is neither written nor read', () => {
  const tooMany = { kind: 'invalid', message: /a record has at most/ }
  const most = new Array(maxArrayItems - 2).fill(0)
  assert.equal(decodeRecord(z.unknown(), encodeRecord(most), 'it').length, most.length)
  assert.throws(() => encodeRecord([most]), tooMany)
  const declaring = (major, length) => {
    const bytes = Buffer.alloc(7 + length, 0x40)
    bytes.set([0x82, 1, major])
    bytes.writeUInt32BE(length, 3)
    return bytes
  }
  assert.throws(() => decodeRecord(z.unknown(), declaring(0x9a, 12_000_000), 'it'), tooMany)
  assert.throws(() => decodeRecord(z.unknown(), declaring(0xba, maxMapEntries + 1), 'it'), tooMany)
})

test('a list is refused at its first item of the wrong type', () => {
  let seen = 0
  const schema = z.array(z.custom(() => ++seen < 2))
  assert.throws(() => decodeRecord(schema, encodeRecord([0, 0, 0, 0]), 'it'), { message: /it is malformed: 1: / })
  assert.equal(seen, 2)
})
