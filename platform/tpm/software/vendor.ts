// A stand-in for a TPM vendor, for development networks. Its certificates say that the TPM is software.
import 'reflect-metadata'
import { type KeyObject, randomUUID, webcrypto } from 'node:crypto'
import { link, mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import * as x509 from '@peculiar/x509'
import * as z from 'zod'
import { softwareTpm } from '../../../crypto/attestation/endorsement.ts'
import { parsePublicArea } from '../../../crypto/attestation/public-area.ts'
import { sized } from '../../../crypto/attestation/wire.ts'
import { InvalidError, systemCodeOf } from '../../../crypto/errors.ts'
import { bytesUpTo, decodeRecord, encodeRecord } from '../../../crypto/record.ts'
import { type Esys, hierarchies, password, sessions } from '../esys.ts'
import { createPrimary, endorsementKinds } from '../keys.ts'
import { describeNv, nvArea, nvAttributes } from '../nv.ts'
import { TpmQueue } from '../queue.ts'

const vendorSchema = z.object({ key: bytesUpTo(1024), certificate: bytesUpTo(4096) })
const name = 'CN=Strew development TPM vendor'
const algorithm = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }
/** The last date is RFC 5280's for a certificate that does not expire. */
const validity = { notBefore: new Date('2000-01-01T00:00:00Z'), notAfter: new Date('9999-12-31T23:59:59Z') }
/** As much as one command can write, so a certificate is there whole or not at all. The rest is padding. */
const certificateSlotBytes = 1024
const endorsementKeyPurpose = '2.23.133.8.1'

export interface DevelopmentVendor {
  /** The root, in DER. */
  certificate: Uint8Array
  /** Gives a running software TPM an endorsement certificate, unless it has one. */
  manufacture(tcti: string, kind?: keyof typeof endorsementKinds): Promise<void>
}

async function createVendor(path: string): Promise<void> {
  const keys = await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify'])
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    name,
    keys,
    ...validity,
    signingAlgorithm: algorithm,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
    ],
  })
  const key = new Uint8Array(await webcrypto.subtle.exportKey('pkcs8', keys.privateKey))
  const draft = `${path}.${randomUUID()}`
  await writeFile(draft, encodeRecord({ key, certificate: new Uint8Array(root.rawData) }), { mode: 0o600, flush: true })
  try {
    // A link never replaces a file, so processes that race all end up with the first one's vendor.
    await link(draft, path)
  } catch (error) {
    if (systemCodeOf(error) !== 'EEXIST') throw error
  } finally {
    await rm(draft)
  }
}

async function certify(vendorKey: Uint8Array, key: KeyObject): Promise<Uint8Array> {
  const { keyAgreement, keyEncipherment } = x509.KeyUsageFlags
  const tpmName = `2.23.133.2.1=${softwareTpm.manufacturer}, 2.23.133.2.2=${softwareTpm.model}`
  const certificate = await x509.X509CertificateGenerator.create({
    subject: 'CN=software TPM',
    issuer: name,
    ...validity,
    publicKey: key.export({ format: 'der', type: 'spki' }),
    signingKey: await webcrypto.subtle.importKey('pkcs8', Buffer.from(vendorKey), algorithm, false, ['sign']),
    signingAlgorithm: algorithm,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(key.asymmetricKeyType === 'ec' ? keyAgreement : keyEncipherment, true),
      new x509.ExtendedKeyUsageExtension([endorsementKeyPurpose]),
      new x509.SubjectAlternativeNameExtension([{ type: 'dn', value: tpmName }]),
    ],
  })
  return new Uint8Array(certificate.rawData)
}

async function manufacture(esys: Esys, vendorKey: Uint8Array, kind: keyof typeof endorsementKinds): Promise<void> {
  const { certificateIndex, template } = endorsementKinds[kind]
  const { platformWrite, platformCreate, ownerRead, authRead, noDA } = nvAttributes
  const area = nvArea(
    certificateIndex,
    platformWrite | platformCreate | ownerRead | authRead | noDA,
    certificateSlotBytes,
  )
  const index = (await esys.nvIndex(certificateIndex)) ?? (await esys.defineNvIndex(hierarchies.platform, sized(area)))
  if ((await describeNv(esys, index)).written) return
  const { publicArea } = await createPrimary(esys, 'endorsement', template)
  const slot = Buffer.alloc(certificateSlotBytes)
  slot.set(await certify(vendorKey, parsePublicArea(publicArea, 'the endorsement key').key))
  await esys.run('NV_Write', [
    hierarchies.platform,
    index,
    ...sessions(password),
    ['TPM2B_MAX_NV_BUFFER', sized(slot)],
    0,
  ])
}

/** The vendor whose key is in `folder`. It is made on first use. */
export async function developmentVendor(folder: string): Promise<DevelopmentVendor> {
  const path = join(folder, 'vendor')
  const file = await readFile(path).catch(async (error: unknown) => {
    if (systemCodeOf(error) !== 'ENOENT') throw error
    await mkdir(folder, { recursive: true, mode: 0o700 })
    await createVendor(path)
    return readFile(path)
  })
  const { key, certificate } = decodeRecord(vendorSchema, file, "the development vendor's key")
  return {
    certificate,
    async manufacture(tcti, kind = 'p256') {
      if (!tcti.startsWith('swtpm:'))
        throw new InvalidError('only a software TPM can be given a development certificate')
      const queue = await TpmQueue.open(tcti)
      await queue.run((esys) => manufacture(esys, key, kind)).finally(() => queue.close())
    },
  }
}
