import * as z from 'zod'
import {
  approvalKeyArea,
  atMost,
  pcrDigestOf,
  policyReference,
  sealPolicy,
  selectionOf,
  statePolicy,
  UnapprovedStateError,
} from '../../crypto/attestation/approval.ts'
import { type ApprovedState, approvalKeySchema } from '../../crypto/attestation/evidence.ts'
import { areaHeader, nameOf } from '../../crypto/attestation/public-area.ts'
import { differences } from '../../crypto/attestation/verify.ts'
import { algorithms, join, sized, tpmHash, u16 } from '../../crypto/attestation/wire.ts'
import { asBuffer, equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, DeniedError, InvalidError, NotFoundError, present } from '../../crypto/errors.ts'
import { bytesOf, bytesUpTo, count, decodeRecord, digest, encodeRecord } from '../../crypto/record.ts'
import { advance, readSealCounter, sealCounterName } from './counters.ts'
import { type Argument, type Esys, type Handle, hierarchies, password, sessions, TpmError } from './esys.ts'
import { createStorageKey, creationArguments, type LoadedKey, sessionFlags, startSession } from './keys.ts'
import { readPcrs, selectionArgument } from './pcrs.ts'
import type { SealTerms, Unsealed } from './tpm.ts'

const maxSecretBytes = 128

const sealedSchema = z.object({
  approvalKey: approvalKeySchema,
  /** The released name of the era. */
  generation: count,
  /** The highest value of the counter at which this opens, big-endian. */
  limit: bytesOf(8),
  /** The storage key's Name. Sessions are salted to that key, so a device on the bus cannot stand in for it. */
  parent: bytesOf(34),
  /** With the fields above, it makes up the object's public area, so the TPM's integrity check covers them all. */
  unique: digest,
  /** A TPM2B_PRIVATE. */
  wrapped: bytesUpTo(1024),
})
export type Sealed = z.infer<typeof sealedSchema>

export const decodeSealed = (file: Uint8Array): Sealed => decodeRecord(sealedSchema, file, 'the sealed file')

/** With no userWithAuth, the policy is the only way to the secret. */
function sealedArea(terms: SealTerms, limit: Uint8Array, unique: Uint8Array): Buffer {
  const policy = sealPolicy(terms, { name: sealCounterName, limit })
  const header = areaHeader(algorithms.keyedHash, ['fixedTPM', 'fixedParent', 'adminWithPolicy', 'noDA'], policy)
  return join(header, u16(algorithms.null), sized(unique))
}

/** The storage key, unless an earlier seal has pinned another Name for it. */
async function pinnedStorageKey(esys: Esys, pinned: Uint8Array | undefined): Promise<LoadedKey> {
  const parent = await createStorageKey(esys)
  if (pinned && !equalBytes(nameOf(parent.publicArea), pinned)) {
    throw new DeniedError('the sealed file belongs to another TPM, or this one was cleared. Enrol the peer again.')
  }
  return parent
}

/** Seals until the counter passes its present value plus `ahead`. `pinned` is the `parent` of the seal before. */
export async function seal(
  esys: Esys,
  secret: Uint8Array,
  terms: SealTerms,
  ahead: 0n | 1n,
  pinned?: Uint8Array,
): Promise<Uint8Array> {
  if (secret.length < 1 || secret.length > maxSecretBytes) {
    throw new InvalidError(`a TPM seals 1 to ${maxSecretBytes} bytes, and this secret has ${secret.length}`)
  }
  const limit = Buffer.alloc(8)
  limit.writeBigUInt64BE((await readSealCounter(esys)).value + ahead)
  const parent = await pinnedStorageKey(esys, pinned)
  const session = await startSession(esys, 'hmac', parent.handle, sessionFlags.encryptCommand)
  const args = [parent.handle, ...sessions(session), ...creationArguments(sealedArea(terms, limit, join()), secret)]
  const [wrapped, area] = await esys.run('Create', args, ['TPM2B_PRIVATE', 'TPM2B_PUBLIC', null, null, null])
  const { approvalKey, era } = terms
  const unique = present(area).subarray(-32)
  const file = encodeRecord({ approvalKey, generation: era, limit, parent: nameOf(parent.publicArea), unique, wrapped })
  // Terms that `unseal` could not read back must fail now, before this file replaces one that opens.
  decodeSealed(file)
  return file
}

/** Ends every seal before this one, unless that is done. Returns the counter's handle. */
export async function supersedeEarlier(esys: Esys, sealed: Sealed): Promise<Handle> {
  const { handle, value } = await readSealCounter(esys)
  const limit = asBuffer(sealed.limit).readBigUInt64BE()
  if (value > limit) {
    throw new DeniedError(
      "the sealed file was superseded: the TPM's counter has passed it, as after a restore from a backup. Put the " +
        "peer's newest `seal` file back. Without that, revoke the peer and enrol it again in an empty folder.",
    )
  }
  if (value < limit) await advance(esys, handle)
  return handle
}

/** The approved state that the PCRs are in, with its signature for this era. */
async function findApproval(esys: Esys, states: readonly ApprovedState[], era: number) {
  let fewest: number[] | undefined
  let unsigned: string | undefined
  for (const state of states) {
    const pcrs = await readPcrs(esys, selectionOf(state)).catch((error: unknown) => {
      if (error instanceof NotFoundError) return []
      throw error
    })
    const differing = differences(state, pcrs).map(({ index }) => index)
    const signature = state.approvals.find((approval) => approval.generation === era)?.signature
    if (differing.length === 0 && signature) return { state, signature }
    if (differing.length === 0) unsigned = state.name
    else if (differing.length < (fewest?.length ?? Infinity)) fewest = differing
  }
  if (unsigned) throw new UnapprovedStateError(`state "${unsigned}" has no approval for seal generation ${era}`)
  throw new UnapprovedStateError(fewest ? `PCR ${fewest[0]} is not in an approved state` : 'no state is approved')
}

/** PolicyPCR, and then PolicyAuthorize with the TPM's own ticket for the authority's signature. */
async function proveApproved(esys: Esys, session: Handle, sealed: Sealed, states: readonly ApprovedState[]) {
  const { state, signature } = await findApproval(esys, states, sealed.generation)
  const [policy, reference] = [statePolicy(state), policyReference(sealed.generation)]
  const keyArea = approvalKeyArea(sealed.approvalKey)
  // A key in the null hierarchy would get a ticket that proves nothing.
  const key = await esys.load('LoadExternal', [
    ...sessions(),
    null,
    ['TPM2B_PUBLIC', sized(keyArea)],
    hierarchies.owner,
  ])
  const [r, s] = [signature.subarray(0, 32), signature.subarray(32)]
  const signed: Argument[] = [
    ['TPM2B_DIGEST', sized(tpmHash('sha256', policy, reference))],
    ['TPMT_SIGNATURE', join(u16(algorithms.ecdsa, algorithms.sha256), sized(r), sized(s))],
  ]
  const [ticket] = await esys
    .run('VerifySignature', [key.handle, ...sessions(), ...signed], ['TPMT_TK_VERIFIED'])
    .catch((error: unknown) => {
      if (!(error instanceof TpmError && error.blamesParameter)) throw error
      throw new UnapprovedStateError(`the TPM does not accept the signature on state "${state.name}" for this seal`)
    })
  const values: Argument[] = [['TPM2B_DIGEST', sized(pcrDigestOf(state))], selectionArgument(selectionOf(state))]
  await esys.run('PolicyPCR', [session, ...sessions(), ...values])
  await esys.run('PolicyAuthorize', [
    ...[session, ...sessions()],
    ['TPM2B_DIGEST', sized(policy)],
    ['TPM2B_NONCE', sized(reference)],
    ['TPM2B_NAME', sized(nameOf(keyArea))],
    ['TPMT_TK_VERIFIED', present(ticket)],
  ])
}

/** Loads the sealed object, and starts the policy session that is to open it. */
async function loadSealed(esys: Esys, sealed: Sealed): Promise<{ object: Handle; session: Handle }> {
  const parent = await pinnedStorageKey(esys, sealed.parent)
  const terms = { approvalKey: sealed.approvalKey, era: sealed.generation }
  const args: Argument[] = [
    ...[parent.handle, ...sessions(password)],
    ['TPM2B_PRIVATE', sealed.wrapped],
    ['TPM2B_PUBLIC', sized(sealedArea(terms, sealed.limit, sealed.unique))],
  ]
  const object = await esys.load('Load', args).catch((error: unknown) => {
    if (!(error instanceof InvalidError || (error instanceof TpmError && error.blamesParameter))) throw error
    throw new DamagedError('the sealed file is damaged. Restore it from a copy, or enrol the peer again.')
  })
  const session = await startSession(esys, 'policy', parent.handle, sessionFlags.encryptResponse)
  await esys.flush(parent.handle)
  return { object: object.handle, session }
}

export async function unseal(esys: Esys, sealed: Sealed, states: readonly ApprovedState[]): Promise<Unsealed> {
  const { object, session } = await loadSealed(esys, sealed)
  // The TPM has vouched for the file by loading it, so a damaged or foreign one never moves the counter.
  const counter = await supersedeEarlier(esys, sealed)
  await proveApproved(esys, session, sealed, states)
  const comparison: Argument[] = [['TPM2B_OPERAND', sized(sealed.limit)], 0, atMost]
  await esys.run('PolicyNV', [counter, counter, session, ...sessions(password), ...comparison])
  const secret = (await esys.read('Unseal', [object, ...sessions(session)], 'TPM2B_SENSITIVE_DATA')).sized()
  return { secret, era: sealed.generation }
}
