import { UnapprovedStateError } from '../crypto/attestation/approval.ts'
import type { ReleaseEvent } from '../crypto/attestation/evidence.ts'
import { ConflictError, DeniedError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { SigningKey } from '../crypto/signature.ts'
import { Machine } from '../network/authority/machine.ts'
import type { Desk, EnrolmentVoucher } from '../network/authority/messages.ts'
import { certificateOf, type Enrolment, type PeerFolder } from '../network/authority/peer-folder.ts'
import { openPolicy } from '../network/membership/policy.ts'
import { dialableAddresses, type NodeConfig } from './config.ts'
import { SealedKeys } from './sealed-keys.ts'

/** A way to the authority's desk under a given key. */
export type Reach = <T>(identity: SigningKey, business: (desk: Desk) => Promise<T>) => Promise<T>

export interface Enrolling {
  folder: PeerFolder
  config: NodeConfig
  voucher: EnrolmentVoucher
  reach: Reach
  release?: ReleaseEvent
}

/** A seal that is there is never replaced: it comes from an enrolment that was cut short, or it guards data. */
async function keysFor({ folder, voucher: { authorityKey }, reach }: Enrolling, machine: Machine): Promise<SealedKeys> {
  const sealed = folder.seal()
  if (!sealed) return SealedKeys.draw(authorityKey, systemRandom)
  const signed = await reach(new SigningKey(systemRandom(32)), (desk) => desk.policy())
  try {
    return await SealedKeys.unseal(machine.tpm, sealed, openPolicy(signed, authorityKey), authorityKey)
  } catch (error) {
    if (!(error instanceof DeniedError) || error instanceof UnapprovedStateError) throw error
    throw new DeniedError(`${folder.path} holds keys that do not open: ${error.message}\nEnrol in an empty folder.`)
  }
}

/** The keys are sealed before the voucher is spent, so an enrolment that is cut short can be run again. */
export async function enrol(enrolling: Enrolling): Promise<Enrolment> {
  const { folder, config, voucher, reach, release } = enrolling
  const { secret, ...contact } = voucher
  using _lock = folder.lock()
  if (folder.peerId()) {
    throw new ConflictError(`${folder.path} is enrolled already, as ${certificateOf(folder.enrolment()).name}`)
  }
  await using machine = await Machine.open(config, folder.disk, release)
  const keys = await keysFor(enrolling, machine)
  const addresses = dialableAddresses(config)
  const grant = await reach(keys.identity, (desk) =>
    machine.apply(desk, {
      identity: keys.identity,
      authorityKey: contact.authorityKey,
      token: secret,
      addresses,
      beforeProof: async (policy) => void (await keys.sealUnder(policy, machine.tpm, folder)),
    }),
  )
  const state = await machine.stateUnder(openPolicy(grant.policy, contact.authorityKey))
  const enrolment = { ...contact, ...grant, reported: { addresses, state } }
  await folder.saveEnrolment(enrolment)
  return enrolment
}
