import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { readCertificates } from '../../../crypto/attestation/certificate.ts'
import { makeCredential } from '../../../crypto/attestation/credential.ts'
import {
  inspectAttest,
  inspectBootLog,
  inspectCertificates,
  inspectImaList,
} from '../../../crypto/attestation/inspect.ts'
import { checkAttestationKey } from '../../../crypto/attestation/public-area.ts'
import { stateOf, verifyEvidence } from '../../../crypto/attestation/verify.ts'
import { encodeSelection, Reader } from '../../../crypto/attestation/wire.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { damaged, fuzz, noise, parsedOrRefused } from '../../support/fuzz.ts'
import { cloudEvidence, skip, vector } from '../../support/tpm-vectors.ts'

const cloud = () => cloudEvidence('gce-cos-85-nonce9009', 'sha256')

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
  test(`damage to ${name} gives a typed error or a result, and so does noise`, { skip }, async () => {
    const inputs = fc.oneof({ weight: 2, arbitrary: damaged(sample()) }, noise)
    await fuzz(
      fc.property(inputs, (bytes) => void parsedOrRefused(() => parse(bytes))),
      450,
    )
  })
}

test('no change to a quote, its signature or a PCR value is accepted', { skip }, async () => {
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
  await fuzz(refused, 300)
})

test('bytes cannot move from one PCR value to the next', { skip }, () => {
  const { evidence, expected } = cloud()
  const { pcrs } = evidence.quote
  const states = [{ name: 'firmware', bank: 'sha256', pcrs: [{ ...pcrs[0], events: [] }] }]
  pcrs[2].value = Buffer.concat([pcrs[1].value.subarray(16), pcrs[2].value])
  pcrs[1].value = pcrs[1].value.subarray(0, 16)
  assert.throws(() => verifyEvidence(evidence, { ...expected, states }), /not those that the quote signs/)
})

test('a PCR selection reads back as it was written', async () => {
  const indices = fc.subarray([...Array(24).keys()], { minLength: 1 })
  const roundTrip = fc.property(fc.record({ bank: fc.constantFrom('sha256', 'sha384'), indices }), (selection) => {
    assert.deepEqual(new Reader(encodeSelection(selection), 'it').selections(), [{ ...selection }])
  })
  await fuzz(roundTrip, 300)
})
