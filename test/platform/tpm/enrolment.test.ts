import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { makeCredential } from '../../../crypto/attestation/credential.ts'
import { verifyEndorsement } from '../../../crypto/attestation/endorsement.ts'
import { attributes, checkAttestationKey } from '../../../crypto/attestation/public-area.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { developmentVendor } from '../../../platform/tpm/software/vendor.ts'
import { testTpm } from '../../support/tpm.ts'

const random = seededRandom('enrolment')

async function manufactured(t, kind) {
  const machine = await testTpm(t)
  const vendor = await developmentVendor(join(machine.root, 'vendor'))
  await vendor.manufacture(machine.tcti, kind)
  const [endorsement, key] = await Promise.all([machine.tpm.endorsement(), machine.tpm.attestationKey()])
  return { ...machine, vendor, endorsement, key }
}

for (const kind of ['p256', 'rsa']) {
  test(`only the TPM with both keys recovers a credential, under a ${kind} endorsement key`, async (t) => {
    const [ours, other] = [await manufactured(t, kind), await manufactured(t, kind)]
    const secret = random(32)
    const credential = makeCredential(ours.endorsement.publicArea, ours.key, secret, random)
    assert.deepEqual(await ours.tpm.activateCredential(credential), secret)
    const mixed = makeCredential(ours.endorsement.publicArea, other.key, secret, random)
    for (const { tpm } of [ours, other]) await assert.rejects(tpm.activateCredential(mixed), { name: 'DeniedError' })
  })
}

test('a development certificate chains to its own vendor alone, and says that the TPM is software', async (t) => {
  const [ours, other] = [await manufactured(t), await manufactured(t)]
  const verify = (endorsement, { certificate }) => verifyEndorsement(endorsement, [certificate], Date.now())
  const { id, ...maker } = verify(ours.endorsement, ours.vendor)
  assert.deepEqual(maker, { vendor: 'software TPM', software: true })
  assert.notDeepEqual(verify(other.endorsement, other.vendor).id, id)
  assert.throws(() => verify(ours.endorsement, other.vendor), /unknown issuer/)
  assert.throws(
    () => verify({ ...ours.endorsement, publicArea: other.endorsement.publicArea }, ours.vendor),
    /another key/,
  )
})

test('the keys and the certificate outlive power cuts and a second manufacture', async (t) => {
  const { tpm, tcti, root, reboot, endorsement, key, vendor } = await manufactured(t)
  for (let cuts = 0; cuts < 5; cuts++) {
    await reboot()
    const credential = makeCredential(endorsement.publicArea, key, Buffer.of(cuts), random)
    assert.deepEqual(await tpm.activateCredential(credential), Buffer.of(cuts))
  }
  const reopened = await developmentVendor(join(root, 'vendor'))
  await reopened.manufacture(tcti)
  assert.deepEqual(reopened.certificate, vendor.certificate)
  assert.deepEqual(await tpm.endorsement(), endorsement)
})

test('a TPM without a certificate says where one belongs', async (t) => {
  await assert.rejects((await testTpm(t)).tpm.endorsement(), { name: 'NotFoundError', message: /NV index 0x1c0000a/ })
})

test('a key that could leave its TPM or sign anything gets no credential', async (t) => {
  const { endorsement, key } = await manufactured(t)
  assert.ok(checkAttestationKey(key).attributes & attributes.noDA)
  for (const name of ['fixedTPM', 'fixedParent', 'sensitiveDataOrigin', 'restricted', 'sign', 'decrypt']) {
    const changed = Buffer.from(key)
    changed.writeUInt32BE(changed.readUInt32BE(4) ^ attributes[name], 4)
    const refusal = { name: 'DeniedError', message: new RegExp(name) }
    assert.throws(() => makeCredential(endorsement.publicArea, changed, random(32), random), refusal)
  }
  assert.throws(() => makeCredential(key, key, random(32), random), /neither of the standard templates/)
})
