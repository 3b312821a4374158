import { DeniedError } from '../../crypto/errors.ts'
import { type PeerId, peerIdOf, publicKeyOfPeer, type SegmentId, type VaultId } from '../../crypto/ids.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import { openDeviceCertificate } from '../../network/device.ts'
import type { Clock } from '../../platform/clock.ts'
import { roleOfDevice, type VaultState } from '../log/state.ts'
import { warrantLifeMs, warrantRecord } from './protocol.ts'

export interface Issuer {
  identity: SigningKey
  clock: Clock
  /** A device's certificate. The auditor has none. */
  certificate: Signed | undefined
}

export function issueWarrant(
  { identity, clock, certificate }: Issuer,
  vault: VaultId,
  segment: SegmentId,
  bearer: PeerId,
) {
  const expiresMs = Math.floor(clock.now()) + warrantLifeMs
  return warrantRecord.sign(identity, {
    vault,
    segment,
    bearer,
    expiresMs,
    issuer: peerIdOf(identity.publicKey),
    certificate,
  })
}

/** Throws unless the warrant is this bearer's, for this segment. Returns the test of its issuer's rights. */
export function openWarrant(signed: Signed, segment: SegmentId, bearer: PeerId, nowMs: number) {
  const warrant = warrantRecord.open(signed, ({ issuer }) => publicKeyOfPeer(issuer))
  const device = warrant.certificate && openDeviceCertificate(warrant.certificate)
  if (warrant.segment !== segment || warrant.bearer !== bearer || (device && device.device !== warrant.issuer)) {
    throw new DeniedError('the warrant was made for another use')
  }
  if (warrant.expiresMs < nowMs) throw new DeniedError('the warrant has expired')
  return (state: VaultState): boolean => {
    if (state.id !== warrant.vault) return false
    if (!device) return state.auditor?.peer === warrant.issuer
    const role = roleOfDevice(state, device)
    return role === 'owner' || role === 'writer'
  }
}
