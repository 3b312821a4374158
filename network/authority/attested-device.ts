import { join } from 'node:path'
import { UnavailableError } from '../../crypto/errors.ts'
import { peerIdOf } from '../../crypto/ids.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import { systemClock } from '../../platform/clock.ts'
import type { Attester } from '../host/options.ts'
import type { ClientPapers } from '../membership/admission.ts'
import { lockFolder } from './folder-lock.ts'
import { defaultTpm, Machine } from './machine.ts'
import type { Contact } from './messages.ts'
import { certificateOf, checkRenewal, type Enrolment, isRenewalDue, PeerFolder } from './peer-folder.ts'
import { visitAuthority } from './visit.ts'

const lockWaitMs = 60_000

export interface DeviceToAttest {
  /** The client's folder. The certificate and the release log are kept under `attestation/` in it. */
  home: string
  deviceKey: SigningKey
  papers: ClientPapers
  contact: Contact
  /** By default STREW_TPM, or the machine's own. */
  tpm?: string | undefined
  /** Shows a certificate that has run out, if the authority cannot be reached for a new one. */
  acceptExpired?: boolean
}

async function freshEnrolment(folder: PeerFolder, machine: Machine, device: DeviceToAttest): Promise<Enrolment> {
  const { deviceKey: identity, contact } = device
  const kept = folder.peerId() === peerIdOf(identity.publicKey) ? folder.enrolment() : undefined
  if (kept && !isRenewalDue(kept, systemClock.now())) return kept
  const { authorityKey, authorityAddresses } = contact
  const { admission, deviceCertificate } = device.papers
  const applicant = { identity, authorityKey, papers: { admission, deviceCertificate }, addresses: [] }
  try {
    const grant = await visitAuthority({ contact, identity, clock: systemClock }, (desk) =>
      machine.apply(desk, applicant),
    )
    if (kept) checkRenewal(kept, grant, systemClock.now())
    const enrolment = { authorityKey, authorityAddresses, ...grant, reported: { addresses: [] } }
    await folder.saveEnrolment(enrolment)
    return enrolment
  } catch (error) {
    const usable = kept && (device.acceptExpired || systemClock.now() < certificateOf(kept).expiresAtMs)
    if (error instanceof UnavailableError && usable) return kept
    throw error
  }
}

/**
 * What a client shows under `clients: attested`. It measures the release, and has the authority certify the TPM the
 * first time and when a renewal is due. Dispose of it after the host has stopped.
 */
export async function attestDevice(device: DeviceToAttest): Promise<Attester & AsyncDisposable> {
  const folder = new PeerFolder(join(device.home, 'attestation'))
  // Two commands that start together must not both extend the PCR.
  using _lock = lockFolder(folder.disk, "another command is preparing this device's TPM", lockWaitMs)
  await using opened = new AsyncDisposableStack()
  const machine = opened.use(
    await Machine.open({ tpm: device.tpm ?? (process.env.STREW_TPM || defaultTpm) }, folder.disk),
  )
  const attester = machine.attester((await freshEnrolment(folder, machine, device)).certificate)
  const kept = opened.move()
  return { ...attester, [Symbol.asyncDispose]: () => kept.disposeAsync() }
}
