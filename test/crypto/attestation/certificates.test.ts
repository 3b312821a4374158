import assert from 'node:assert/strict'
import { test } from 'node:test'
import { parseCertificate, readCertificates, shortName } from '../../../crypto/attestation/certificate.ts'
import { checkEndorsementCertificate, isSoftware } from '../../../crypto/attestation/endorsement.ts'
import { parsePublicArea } from '../../../crypto/attestation/public-area.ts'
import { cloudEvidence, skip, vector } from '../../support/tpm-vectors.ts'

const bundleSizes = { roots: 26, intermediates: 143, 'keylime-store': 51, google: 5 }
const bundles = skip ? [] : Object.keys(bundleSizes).map((name) => readCertificates(vector(`ca/${name}.pem`)))
const [roots, intermediates] = bundles
const in2025 = Date.UTC(2025, 0)

/** The check with the certificates whose names could matter, since parsing all of them each time is slow. */
function check(bytes, vendors = bundles.flat(), nowMs = in2025) {
  const relevant = vendors.filter((der) => /Infineon|STM|GlobalSign|Nuvoton|EK\/AK/.test(der.toString('latin1')))
  return checkEndorsementCertificate(parseCertificate(bytes), relevant, nowMs)
}

test("the vendors' bundles are read whole, in any text encoding", { skip }, () => {
  assert.deepEqual(
    bundles.map(({ length }) => length),
    Object.values(bundleSizes),
  )
  const text = `\ufeff${vector('ca/google.pem').toString().replaceAll('\n', '\r\n')}`
  for (const encoding of ['utf8', 'utf16le'])
    assert.deepEqual(readCertificates(Buffer.from(text, encoding)), bundles[3])
  assert.throws(() => readCertificates(Buffer.from(text.slice(0, -100))), /certificate 5 in the file is cut short/)
})

test('real endorsement certificates chain to their roots, and are not taken for software', { skip }, () => {
  for (const [name, length, root] of [
    ['infineon-rsa', 3, 'Infineon OPTIGA(TM) RSA Root CA'],
    ['infineon-ecc', 3, 'Infineon OPTIGA(TM) ECC Root CA'],
    ['stm-rsa-padded', 4, 'GlobalSign Trusted Platform Module Root CA'],
    ['stm-ecc', 4, 'GlobalSign Trusted Platform Module ECC Root CA'],
    ['nuvoton-rsa', 2, 'Nuvoton TPM Root CA 2111'],
    ['gce-rsa', 3, 'EK/AK CA Root'],
    ['gce-ecc', 3, 'EK/AK CA Root'],
  ]) {
    const chain = check(vector(`ek/${name}.der`))
    assert.deepEqual([chain.length, shortName(chain.at(-1).x509.subject), isSoftware(chain[0])], [length, root, false])
  }
})

test('padding, a storage header and rsaesOaep keys are read through', { skip }, () => {
  const read = (name) => parseCertificate(vector(`ek/${name}.der`))
  assert.deepEqual([read('stm-rsa-padded').paddingBytes, read('nuvoton-oaep-padded').paddingBytes], [431, 192])
  assert.equal(read('nuvoton-oaep-padded').key.asymmetricKeyDetails.modulusLength, 2048)
  assert.deepEqual(read('stm-tpm12-nvheader').x509.raw, read('stm-tpm12-oaep').x509.raw)
})

test('every other certificate is refused with its cause', { skip }, () => {
  const genuine = vector('ek/infineon-ecc.der')
  const altered = Buffer.from(genuine.toString('latin1').replace('SLB 9670', 'SLB 9671'), 'latin1')
  for (const [message, ...args] of [
    [/unknown issuer, "Nuvoton TPM Root CA 2010"/, vector('ek/nuvoton-oaep-padded.der')],
    [/TPM 1\.2/, vector('ek/stm-tpm12-oaep.der')],
    [/TPM 1\.2/, vector('ek/stm-tpm12-nvheader.der')],
    [/not for an endorsement key/, vector('quotes/gce-cos-85.akcert.der')],
    [/not for an endorsement key/, intermediates[0]],
    [/no known "Infineon .* 035" signed it/, altered],
    [/unknown issuer/, genuine, roots],
    [/does not lead to a known root/, genuine, intermediates],
    [/expired on .* 2033/, genuine, undefined, Date.UTC(2035, 0)],
    [/not valid before/, genuine, undefined, 0],
  ]) {
    assert.throws(() => check(...args), { name: 'DeniedError', message })
  }
  assert.ok(parseCertificate(vector('ek/stm-tpm12-oaep.der')).weaklySigned)
})

test("a certificate's key and the TPM's form of it compare equal", { skip }, () => {
  const { attestationKey } = cloudEvidence('gce-cos-85-nonce9009', 'sha256').expected
  const { key } = parseCertificate(vector('quotes/gce-cos-85.akcert.der'))
  assert.ok(key.equals(parsePublicArea(attestationKey, 'the key').key))
})
