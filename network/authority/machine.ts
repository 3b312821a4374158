import { accessSync, constants } from 'node:fs'
import {
  type Bank,
  type Evidence,
  imaPcr,
  type PcrSelection,
  type ReleaseEvent,
  releasePcr,
} from '../../crypto/attestation/evidence.ts'
import { differences } from '../../crypto/attestation/verify.ts'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { peerIdOf } from '../../crypto/ids.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import type { Disk } from '../../platform/disk.ts'
import { gatherEvidence, measureRelease } from '../../platform/tpm/measure.ts'
import { openTpm } from '../../platform/tpm/open.ts'
import type { Tpm } from '../../platform/tpm/tpm.ts'
import type { Attester } from '../host/options.ts'
import { openPolicy, type Policy } from '../membership/policy.ts'
import {
  type Application,
  type Desk,
  enrolmentQuoteData,
  type Grant,
  type StateReport,
  stateReportData,
} from './messages.ts'
import { thisRelease } from './release.ts'

export const defaultTpm = 'device:/dev/tpmrm0'
export const kernelBootLog = '/sys/kernel/security/tpm0/binary_bios_measurements'
const kernelImaList = '/sys/kernel/security/ima/binary_runtime_measurements'

/** Named as in node.toml. */
export interface MachineConfig {
  tpm: string
  boot_log?: string | undefined
  ima_list?: string | undefined
}

export function isReadable(path: string): boolean {
  try {
    accessSync(path, constants.R_OK)
    return true
  } catch {
    return false
  }
}

export interface Applicant extends Pick<Application, 'token' | 'papers' | 'certificate' | 'addresses'> {
  /** The key that the desk knows the caller by. */
  identity: SigningKey
  authorityKey: Uint8Array
  /** Runs once the authority has accepted the TPM, and before it is given the proof that ends in a certificate. */
  beforeProof?: (policy: Policy) => Promise<void>
}

/** A TPM with Strew's release measured into it, and the logs that explain its PCRs. */
export class Machine {
  readonly tpm: Tpm
  readonly #config: MachineConfig
  readonly #measure: () => Promise<ReleaseEvent[]>
  #releaseLog: Promise<ReleaseEvent[]>

  private constructor(tpm: Tpm, config: MachineConfig, measure: () => Promise<ReleaseEvent[]>) {
    this.tpm = tpm
    this.#config = config
    this.#measure = measure
    this.#releaseLog = measure()
  }

  static async open(config: MachineConfig, disk: Disk, release?: ReleaseEvent): Promise<Machine> {
    const event = release ?? (await thisRelease())
    const tpm = await openTpm(config.tpm)
    const machine = new Machine(tpm, config, () => measureRelease(tpm, disk, event))
    try {
      await machine.#releaseLog
    } catch (error) {
      await tpm.close()
      throw error
    }
    return machine
  }

  /** Whether another release was measured earlier in this boot. No approved state has two. */
  async changedRelease(): Promise<boolean> {
    return (await this.#releaseLog).length > 1
  }

  /** A TPM that restarted under a running daemon has a blank PCR, and the release that runs is measured again. */
  async #afterAnyRestart<T>(read: () => Promise<T>, pcrsOf: (result: T) => Evidence['quote']['pcrs']): Promise<T> {
    const seen = this.#releaseLog
    const result = await read()
    const blank = pcrsOf(result).some(({ index, value }) => index === releasePcr && value.every((byte) => byte === 0))
    if (!blank) return result
    if (this.#releaseLog === seen) {
      const measuring = this.#measure()
      this.#releaseLog = measuring.catch(() => seen)
      await measuring
    }
    await this.#releaseLog
    return read()
  }

  /** The kernel's logs describe the machine's own TPM, and no other. */
  #logPath(configured: string | undefined, kernels: string): string | undefined {
    return configured ?? (this.#config.tpm.startsWith('device:') && isReadable(kernels) ? kernels : undefined)
  }

  evidence(qualifyingData: Uint8Array, selection: PcrSelection): Promise<Evidence> {
    const { boot_log, ima_list } = this.#config
    const bootLogPath = this.#logPath(boot_log, kernelBootLog)
    const imaListPath = selection.indices.includes(imaPcr) ? this.#logPath(ima_list, kernelImaList) : undefined
    const gather = async () =>
      gatherEvidence(this.tpm, qualifyingData, selection, {
        releaseLog: await this.#releaseLog,
        bootLogPath,
        imaListPath,
      })
    return this.#afterAnyRestart(gather, ({ quote }) => quote.pcrs)
  }

  attester(certificate: Signed): Attester {
    return { certificate, evidence: (qualifyingData, { selection }) => this.evidence(qualifyingData, selection) }
  }

  /** The name of the approved state that the PCRs are in. */
  async stateUnder({ selection, states }: Policy): Promise<string | undefined> {
    const pcrs = await this.#afterAnyRestart(
      () => this.tpm.readPcrs(selection),
      (values) => values,
    )
    return states.find((state) => differences(state, pcrs).length === 0)?.name
  }

  async report(bank: Bank): Promise<StateReport> {
    const indices = Array.from({ length: releasePcr + 1 }, (_, index) => index)
    const evidence = await this.evidence(stateReportData, { bank, indices })
    return { attestationKey: await this.tpm.attestationKey(), evidence }
  }

  /** Asks for a certificate: a peer's first, its renewal, or one for a client's device. */
  async apply(desk: Desk, { identity, authorityKey, beforeProof, ...standing }: Applicant): Promise<Grant> {
    const application = {
      ...standing,
      endorsement: await this.tpm.endorsement(),
      attestationKey: await this.tpm.attestationKey(),
      encryptionKey: encryptionKeyOf(identity).publicKey,
    }
    return desk.certify(application, async (challenge) => {
      const policy = openPolicy(challenge.policy, authorityKey)
      const secret = await this.tpm.activateCredential(challenge.credential)
      await beforeProof?.(policy)
      const qualifyingData = enrolmentQuoteData(secret, peerIdOf(identity.publicKey))
      return { secret, evidence: await this.evidence(qualifyingData, policy.selection) }
    })
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.tpm.close()
  }
}
