// Strew's keys are all primary: the TPM derives each from a seed and a template, so none has to be stored.
import type { Credential, Endorsement } from '../../crypto/attestation/evidence.ts'
import { type Attribute, areaHeader, p256Point } from '../../crypto/attestation/public-area.ts'
import { algorithms, join, sized, u16, u32 } from '../../crypto/attestation/wire.ts'
import { fromHex } from '../../crypto/bytes.ts'
import { DeniedError, NotFoundError, present, StrewError } from '../../crypto/errors.ts'
import { type Argument, type Esys, type Handle, hierarchies, none, password, sessions, TpmError } from './esys.ts'
import { describeNv, readNv } from './nv.ts'

export interface LoadedKey {
  handle: Handle
  publicArea: Uint8Array
}

const resident: Attribute[] = ['fixedTPM', 'fixedParent', 'sensitiveDataOrigin', 'restricted']
const aes128Cfb = u16(algorithms.aes, 128, algorithms.cfb)
const storageParameters = join(aes128Cfb, u16(algorithms.null))
const blankPoint = p256Point(Buffer.alloc(32), Buffer.alloc(32))
/** PolicySecret of the endorsement hierarchy. */
const endorsementPolicy = fromHex('837197674484b3f81a90cc8d46a5d724fd52d76e06520b64f2a1da1b331469aa')
const endorsementHeader = (type: number) =>
  join(areaHeader(type, [...resident, 'adminWithPolicy', 'decrypt'], endorsementPolicy), storageParameters)

/** Templates L-2 and L-1 of the TCG EK Credential Profile, and where their certificates are kept. */
export const endorsementKinds = {
  p256: { certificateIndex: 0x01c0_000a, template: join(endorsementHeader(algorithms.ecc), blankPoint) },
  rsa: {
    certificateIndex: 0x01c0_0002,
    template: join(endorsementHeader(algorithms.rsa), u16(2048), u32(0), sized(Buffer.alloc(256))),
  },
}

// Without noDA, a few power cuts would lock these keys out.
const attestationTemplate = join(
  areaHeader(algorithms.ecc, [...resident, 'userWithAuth', 'noDA', 'sign']),
  u16(algorithms.null, algorithms.ecdsa, algorithms.sha256),
  blankPoint,
)
const storageTemplate = join(
  areaHeader(algorithms.ecc, [...resident, 'userWithAuth', 'noDA', 'decrypt']),
  storageParameters,
  blankPoint,
)

/** TPM_RC_BAD_AUTH for the first session. */
const wrongPassword = 0x9a2
/** TPM_RC_FAILURE, which is how swtpm reports an RSA ciphertext that was made for another key. */
const rsaFailure = 0x101

/** The inputs that Create and CreatePrimary share. */
export function creationArguments(template: Uint8Array, data: Uint8Array = join()): Argument[] {
  return [
    ['TPM2B_SENSITIVE_CREATE', sized(sized(), sized(data))],
    ['TPM2B_PUBLIC', sized(template)],
    ['TPM2B_DATA', sized()],
    ['TPML_PCR_SELECTION', u32(0)],
  ]
}

export async function createPrimary(
  esys: Esys,
  hierarchy: 'owner' | 'endorsement',
  template: Uint8Array,
): Promise<LoadedKey> {
  const args = [hierarchies[hierarchy], ...sessions(password), ...creationArguments(template)]
  try {
    const { handle, results } = await esys.load('CreatePrimary', args, ['TPM2B_PUBLIC', null, null, null])
    return { handle, publicArea: present(results[0]).subarray(2) }
  } catch (error) {
    if (!(error instanceof TpmError && error.code === wrongPassword)) throw error
    throw new StrewError(`the TPM's ${hierarchy} hierarchy has a password. Remove it with tpm2_changeauth.`)
  }
}

/** In the endorsement hierarchy, because only there does a quote show the true reset count. */
export const createAttestationKey = (esys: Esys) => createPrimary(esys, 'endorsement', attestationTemplate)
export const createStorageKey = (esys: Esys) => createPrimary(esys, 'owner', storageTemplate)

export const sessionFlags = { encryptCommand: 0x20, encryptResponse: 0x40 }
const continueSession = 0x01

/** A session that is salted to `saltKey`, so that what `flags` has it encrypt is hidden from the bus. */
export async function startSession(
  esys: Esys,
  type: 'hmac' | 'policy',
  saltKey: Handle,
  flags: number,
): Promise<Handle> {
  const { handle } = await esys.load('StartAuthSession', [
    ...[saltKey, none, ...sessions(), null, type === 'hmac' ? 0 : 1],
    ['TPMT_SYM_DEF', aes128Cfb],
    algorithms.sha256,
  ])
  await esys.run('TRSess_SetAttributes', [handle, flags | continueSession, 0xff])
  return handle
}

export async function loadEndorsement(esys: Esys): Promise<Endorsement & LoadedKey> {
  for (const { certificateIndex, template } of Object.values(endorsementKinds)) {
    const index = await esys.nvIndex(certificateIndex)
    if (index === undefined) continue
    const { written, sizeBytes } = await describeNv(esys, index)
    if (!written) continue
    const certificate = await readNv(esys, index, sizeBytes)
    return { certificate, ...(await createPrimary(esys, 'endorsement', template)) }
  }
  throw new NotFoundError(
    "the TPM holds no certificate for a P-256 or RSA-2048 endorsement key. Get it from the TPM's vendor, and write it " +
      'to NV index 0x1c0000a or 0x1c00002.',
  )
}

export async function activateCredential(esys: Esys, attestationKey: Handle, credential: Credential) {
  const endorsementKey = (await loadEndorsement(esys)).handle
  const session = await startSession(esys, 'policy', endorsementKey, sessionFlags.encryptResponse)
  await esys.run('PolicySecret', [
    hierarchies.endorsement,
    session,
    ...sessions(password),
    null,
    null,
    null,
    0,
    null,
    null,
  ])
  const args: Argument[] = [
    ...[attestationKey, endorsementKey, ...sessions(password, session)],
    ['TPM2B_ID_OBJECT', sized(credential.blob)],
    ['TPM2B_ENCRYPTED_SECRET', sized(credential.encryptedSeed)],
  ]
  try {
    return (await esys.read('ActivateCredential', args, 'TPM2B_DIGEST')).sized()
  } catch (error) {
    if (!(error instanceof TpmError && (error.blamesParameter || error.code === rsaFailure))) throw error
    throw new DeniedError('the credential was not made for the keys of this TPM', { cause: error })
  }
}
