import assert from 'node:assert/strict'
import { test } from 'node:test'
import { signcrypt, unsigncrypt } from '../../crypto/audit/delegation.ts'
import { toHex } from '../../crypto/bytes.ts'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { seededRandom } from '../../crypto/random.ts'
import { SigningKey } from '../../crypto/signature.ts'

const random = seededRandom('delegation')
const [owner, auditor, stranger] = [1, 2, 3].map(() => encryptionKeyOf(new SigningKey(random(32))))
const context = ['audit key', 'photos']
const secret = random(32)
const seal = (changes, source = random) =>
  signcrypt({ sender: owner, recipient: auditor.publicKey, context, ...changes }, secret, source)
const open = (message, changes) =>
  unsigncrypt({ sender: owner.publicKey, recipient: auditor, context, ...changes }, message)

test('a delegated secret opens only whole, and only for its sender, recipient and context', async () => {
  const message = await seal()
  assert.equal(toHex(await open(message)), toHex(secret))
  const damaged = { name: 'DamagedError' }
  await assert.rejects(open(await seal({ sender: stranger })), damaged)
  await assert.rejects(open(message, { recipient: stranger }), damaged)
  await assert.rejects(open(message, { context: ['audit key', 'taxes'] }), damaged)
  for (let at = 0; at < message.length; at += 7) {
    await assert.rejects(open(message.with(at, message[at] ^ 1)), damaged)
    await assert.rejects(open(message.subarray(0, at)), damaged)
  }
})

test('a recipient key of low order or of the wrong length is refused', async () => {
  for (const recipient of [new Uint8Array(32), random(31)]) {
    await assert.rejects(seal({ recipient }), { name: 'InvalidError' })
  }
})

test('a delegation draws only on the randomness that it is given', async () => {
  assert.deepEqual(await seal({}, seededRandom(1)), await seal({}, seededRandom(1)))
  assert.notDeepEqual(await seal({}, seededRandom(1)), await seal({}, seededRandom(2)))
})
