import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { readCertificates } from '../../crypto/attestation/certificate.ts'
import { makeCredential } from '../../crypto/attestation/credential.ts'
import { inspectAttest, inspectBootLog, inspectCertificates, inspectImaList } from '../../crypto/attestation/inspect.ts'
import { checkAttestationKey } from '../../crypto/attestation/public-area.ts'
import { stateOf, verifyEvidence } from '../../crypto/attestation/verify.ts'
import { encodeSelection, Reader } from '../../crypto/attestation/wire.ts'
import { StrewError } from '../../crypto/errors.ts'
import { seededRandom } from '../../crypto/random.ts'
import { cloudEvidence, skip, vector } from '../support/tpm-vectors.ts'

const runs = { seed: 1, numRuns: 300 }
const cloud = () => cloudEvidence('gce-cos-85-nonce9009', 'sha256')

/** `bytes` with a few of them changed, and perhaps cut short. */
function damaged(bytes) {
  const place = fc.nat(bytes.length - 1)
  const changes = fc.uniqueArray(fc.tuple(place, fc.integer({ min: 1, max: 255 })), {
    minLength: 1,
    maxLength: 4,
    selector: ([at]) => at,
  })
  return fc.tuple(changes, fc.option(place, { freq: 2 })).map(([flips, length]) => {
    const copy = Buffer.from(bytes)
    for (const [at, mask] of flips) copy[at] ^= mask
    return copy.subarray(0, length ?? undefined)
  })
}

function failsOnlyWithTypedErrors(parse, inputs) {
  const typed = fc.property(inputs, (bytes) => {
    try {
      parse(bytes)
    } catch (error) {
      assert.ok(error instanceof StrewError, error)
    }
  })
  fc.assert(typed, runs)
}

const key = () => cloud().expected.attestationKey
const certificate = (bytes) => inspectCertificates([bytes], readCertificates(bytes), 0)
const parsers = {
  'a boot log': [inspectBootLog, () => vector('eventlogs/event-sd-boot-fedora37.bin')],
  'a binary IMA list': [inspectImaList, () => vector('ima/sml-ima-sig-sha256.bin')],
  'an ASCII IMA list': [inspectImaList, () => vector('ima/ascii_runtime_measurements').subarray(0, 600)],
  'a quote': [inspectAttest, () => cloud().evidence.quote.attest],
  'an attestation key': [checkAttestationKey, key],
  'an endorsement key': [(bytes) => makeCredential(bytes, key(), Buffer.of(1), seededRandom(1)), key],
  'an ECC certificate': [certificate, () => vector('ek/infineon-ecc.der')],
  'an rsaesOaep certificate': [certificate, () => vector('ek/stm-tpm12-nvheader.der')],
}

for (const [name, [parse, sample]] of Object.entries(parsers)) {
  test(`damage to ${name} gives a typed error or a result, and so does noise`, { skip }, () => {
    failsOnlyWithTypedErrors(parse, damaged(sample()))
    failsOnlyWithTypedErrors(parse, fc.uint8Array({ maxLength: 200, size: 'max' }))
  })
}

test('no change to a quote, its signature or a PCR value is accepted', { skip }, () => {
  const { evidence, expected } = cloud()
  const { attest, signature, pcrs } = evidence.quote
  const states = [stateOf('known good', evidence)]
  const changes = fc.oneof(
    fc.record({ attest: damaged(attest) }),
    fc.record({ signature: damaged(signature) }),
    damaged(pcrs[10].value).map((value) => ({ pcrs: pcrs.with(10, { index: 10, value }) })),
  )
  const refused = fc.property(changes, (change) => {
    const forged = { ...evidence, quote: { ...evidence.quote, ...change } }
    assert.throws(() => verifyEvidence(forged, { ...expected, states }), { name: 'DeniedError' })
  })
  fc.assert(refused, runs)
})

test('bytes cannot move from one PCR value to the next', { skip }, () => {
  const { evidence, expected } = cloud()
  const { pcrs } = evidence.quote
  const states = [{ name: 'firmware', bank: 'sha256', pcrs: [{ ...pcrs[0], events: [] }] }]
  pcrs[2].value = Buffer.concat([pcrs[1].value.subarray(16), pcrs[2].value])
  pcrs[1].value = pcrs[1].value.subarray(0, 16)
  assert.throws(() => verifyEvidence(evidence, { ...expected, states }), /not those that the quote signs/)
})

test('a PCR selection reads back as it was written', () => {
  const indices = fc.subarray([...Array(24).keys()], { minLength: 1 })
  const roundTrip = fc.property(fc.record({ bank: fc.constantFrom('sha256', 'sha384'), indices }), (selection) => {
    assert.deepEqual(new Reader(encodeSelection(selection), 'it').selections(), [{ ...selection }])
  })
  fc.assert(roundTrip, runs)
})
