import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { toHex } from '../../crypto/bytes.ts'
import { recoveryCodeOf, seedOfRecoveryCode } from '../../crypto/recovery/code.ts'
import { damagedText, fuzz, parsedOrRefused } from '../support/fuzz.ts'

const seed = new Uint8Array(32).fill(0x7f)
const words = recoveryCodeOf(seed).split(' ')
const refused = (typed, message) =>
  assert.throws(() => seedOfRecoveryCode(typed.join(' ')), { name: 'InvalidError', message })

test('a recovery code gives its seed back in any case and spacing', async () => {
  const gaps = fc.constantFrom(' ', '\r\n', '\t ', ', ', '-', '\u00a0', ' 7. ')
  const roundTrip = (bytes, gap) => {
    const typed = `\ufeff${recoveryCodeOf(bytes).toUpperCase().replaceAll(' ', gap)}\n`
    assert.equal(toHex(seedOfRecoveryCode(typed)), toHex(bytes))
  }
  await fuzz(fc.property(fc.uint8Array({ minLength: 32, maxLength: 32 }), gaps, roundTrip))
  assert.equal(toHex(seedOfRecoveryCode(words.join(''))), toHex(seed))
  assert.equal(toHex(seedOfRecoveryCode(words.with(1, 'win ner').join(' '))), toHex(seed))
})

test('a typing error is pointed out by its position, with a suggestion', () => {
  assert.deepEqual(words.slice(0, 5), ['legal', 'winner', 'thank', 'year', 'wave'])
  refused(words.with(1, 'winenr'), /word 2 is not in the word list \(did you mean "winner"\?\)/)
  refused(words.with(2, 'tank'), /word 3 may be "thank"/)
  refused(words.toSpliced(3, 2, 'wave', 'year'), /words 4 and 5 may be swapped/)
  refused(words.slice(1), /23 words instead of 24/)
})

test('a damaged code gets a typed error, or is a code', async () => {
  const read = (text) => (parsedOrRefused(() => seedOfRecoveryCode(text))?.length ?? 32) === 32
  await fuzz(fc.property(damagedText(recoveryCodeOf(Buffer.alloc(32, 7))), read), 5)
})

test('any other text gets a typed error', async () => {
  const check = (text) => refused([text], /recovery code/)
  await fuzz(fc.property(fc.string({ unit: 'binary' }), check), 30)
  for (const text of ['', 'carpet'.repeat(40), 'x'.repeat(2000), 'zoo '.repeat(10_000)]) check(text)
})
