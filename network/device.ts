import * as z from 'zod'
import { encryptionKeyOf } from '../crypto/encryption-key.ts'
import { peerIdOf, peerIdSchema, rootKeyOfUser, userIdOf, userIdSchema } from '../crypto/ids.ts'
import { bytesOf, count } from '../crypto/record.ts'
import { type Signed, SignedRecord, type SigningKey } from '../crypto/signature.ts'

const deviceSchema = z.object({
  user: userIdSchema,
  device: peerIdSchema,
  encryptionKey: bytesOf(32),
  /** A bar shuts out the devices of every lower generation. */
  generation: count,
})

export type Device = z.infer<typeof deviceSchema>

const deviceCertificate = new SignedRecord('device certificate', deviceSchema)

export function certifyDevice(rootKey: SigningKey, deviceKey: SigningKey, generation: number): Signed {
  return deviceCertificate.sign(rootKey, {
    user: userIdOf(rootKey.publicKey),
    device: peerIdOf(deviceKey.publicKey),
    encryptionKey: encryptionKeyOf(deviceKey).publicKey,
    generation,
  })
}

export function openDeviceCertificate(certificate: Signed): Device {
  return deviceCertificate.open(certificate, ({ user }) => rootKeyOfUser(user))
}

export const barredNotice = 'this device was barred with the recovery code'
