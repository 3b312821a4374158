// The policy under which a peer's secret is sealed. Each digest follows its command in the TPM 2.0 Library
// Specification, Part 3, "Enhanced Authorization (EA) Commands".

import { createPrivateKey, type KeyObject, sign } from 'node:crypto'
import { toString as toText } from 'uint8arrays/to-string'
import { DeniedError, InvalidError } from '../errors.ts'
import { hash } from '../hash.ts'
import { type ApprovedState, imaPcr, type MachineState, maxApprovals, type PcrSelection } from './evidence.ts'
import { areaHeader, deriveP256, nameOf, p256Point, padded } from './public-area.ts'
import { algorithms, encodeSelection, join, tpmHash, u16, u32 } from './wire.ts'

const commandCodes = { policyNv: 0x149, policyAuthorize: 0x16a, policyPcr: 0x17f }
const emptyPolicy = Buffer.alloc(32)

/** TPM_EO_UNSIGNED_LE. */
export const atMost = 9

/** The machine is in no state that it holds an approval for. A newer policy may bring one. */
export class UnapprovedStateError extends DeniedError {
  override name = 'UnapprovedStateError'
}

export const policyReference = (era: number): Uint8Array => hash('seal generation', era)

export function selectionOf({ bank, pcrs }: MachineState): PcrSelection {
  return { bank, indices: pcrs.map(({ index }) => index) }
}

export function pcrDigestOf(state: MachineState): Uint8Array {
  return tpmHash('sha256', ...state.pcrs.map(({ value }) => value))
}

/** A session's digest after PolicyPCR in this state. It is what the authority signs. */
export function statePolicy(state: MachineState): Uint8Array {
  const selection = encodeSelection(selectionOf(state))
  return tpmHash('sha256', emptyPolicy, u32(commandCodes.policyPcr), selection, pcrDigestOf(state))
}

/** The TPMT_PUBLIC under which a TPM loads the approval key. */
export function approvalKeyArea(approvalKey: Uint8Array): Uint8Array {
  return join(
    areaHeader(algorithms.ecc, ['sign', 'userWithAuth']),
    u16(algorithms.null, algorithms.null),
    p256Point(approvalKey.subarray(1, 33), approvalKey.subarray(33)),
  )
}

/** "A state that this key approved for this era, while this counter is at most `limit`." */
export function sealPolicy(
  terms: { approvalKey: Uint8Array; era: number },
  counter: { name: Uint8Array; limit: Uint8Array },
): Uint8Array {
  const keyName = nameOf(approvalKeyArea(terms.approvalKey))
  const signer = tpmHash('sha256', emptyPolicy, u32(commandCodes.policyAuthorize), keyName)
  const authorized = tpmHash('sha256', signer, policyReference(terms.era))
  const comparison = tpmHash('sha256', counter.limit, u16(0, atMost))
  return tpmHash('sha256', authorized, u32(commandCodes.policyNv), comparison, counter.name)
}

function checkSealable({ pcrs }: MachineState): void {
  for (const { index } of pcrs) {
    if (index === imaPcr) throw new InvalidError(`a state cannot include PCR ${index}: IMA keeps changing it`)
    if (index === 16 || index === 23)
      throw new InvalidError(`a state cannot include PCR ${index}: software can reset it`)
  }
}

/** The authority's key for approving states. It is ECDSA on P-256, which every TPM can verify. */
export class ApprovalKey {
  readonly publicKey: Uint8Array
  readonly #key: KeyObject

  constructor(seed: Uint8Array) {
    const pair = deriveP256(seed, 'approval key')
    const point = pair.getPublicKey()
    const [d, x, y] = [padded(pair.getPrivateKey(), 32), point.subarray(1, 33), point.subarray(33)].map((part) =>
      toText(part, 'base64url'),
    )
    this.publicKey = point
    this.#key = createPrivateKey({ key: { kty: 'EC', crv: 'P-256', d, x, y }, format: 'jwk' })
  }

  /** Signs a state for `era` and those before it. A TPM honours a signature for as long as its seal lasts. */
  approve(state: MachineState, era: number): ApprovedState {
    checkSealable(state)
    const policy = statePolicy(state)
    const approvals = Array.from({ length: Math.min(era + 1, maxApprovals) }, (_, age) => {
      const message = join(policy, policyReference(era - age))
      const signature = sign('sha256', message, { key: this.#key, dsaEncoding: 'ieee-p1363' })
      return { generation: era - age, signature }
    })
    return { name: state.name, bank: state.bank, pcrs: state.pcrs, approvals }
  }
}
