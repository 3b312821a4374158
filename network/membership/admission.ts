import * as z from 'zod'
import { DeniedError } from '../../crypto/errors.ts'
import { publicKeyOfPeer, userIdSchema } from '../../crypto/ids.ts'
import { count } from '../../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey, signedSchema } from '../../crypto/signature.ts'
import { type Device, openDeviceCertificate } from '../device.ts'
import { openFromAuthority, type Policy } from './policy.ts'

const admissionSchema = z.object({ user: userIdSchema, quotaBytes: count.optional() })

/** The authority's word that a user belongs to the network. It does not expire: the policy revokes users. */
export const admission = new SignedRecord('admission', admissionSchema)

export const clientPapersSchema = z.object({ admission: signedSchema, deviceCertificate: signedSchema })

export type ClientPapers = z.infer<typeof clientPapersSchema>

export interface AdmittedDevice {
  device: Device
  quotaBytes: number | undefined
}

/** Throws DeniedError unless the papers lead from the authority, through a user in good standing, to a device. */
export function checkClientPapers(papers: ClientPapers, authorityKey: Uint8Array, policy: Policy): AdmittedDevice {
  const { user, quotaBytes } = openFromAuthority(admission, papers.admission, authorityKey, 'the admission')
  const device = openDeviceCertificate(papers.deviceCertificate)
  if (device.user !== user) throw new DeniedError('the device belongs to another user than the admission names')
  if (policy.revokedUsers.includes(user)) throw new DeniedError(`${user} is revoked`)
  if (policy.revokedPeers.includes(device.device)) throw new DeniedError(`the device ${device.device} is revoked`)
  return { device, quotaBytes }
}

const guestPass = new SignedRecord('guest pass', clientPapersSchema.extend({ expiresAtMs: count.optional() }))

/** Lets its bearer connect as a guest for as long as the signing device's user is admitted. */
export function makeGuestPass(deviceKey: SigningKey, papers: ClientPapers, expiresAtMs?: number): Signed {
  const { admission, deviceCertificate } = papers
  return guestPass.sign(deviceKey, { admission, deviceCertificate, expiresAtMs })
}

/** Returns the device that vouches for the guest. */
export function checkGuestPass(pass: Signed, authorityKey: Uint8Array, policy: Policy, nowMs: number): Device {
  const { device } = checkClientPapers(guestPass.peek(pass), authorityKey, policy)
  const { expiresAtMs = Infinity } = guestPass.open(pass, publicKeyOfPeer(device.device))
  if (expiresAtMs <= nowMs) throw new DeniedError(`the guest pass expired at ${new Date(expiresAtMs).toISOString()}`)
  return device
}
