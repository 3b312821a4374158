// The TPM as a parameter. open.ts connects to a chip or to swtpm, and software/ starts and certifies the latter.
import type {
  ApprovedState,
  Credential,
  Endorsement,
  PcrSelection,
  PcrValue,
  Quote,
} from '../../crypto/attestation/evidence.ts'
import type { MonotonicCounter } from '../counter.ts'

/** Who may approve states for a seal, and the policy's current era. */
export interface SealTerms {
  approvalKey: Uint8Array
  era: number
}

export interface Unsealed {
  secret: Uint8Array
  /** The era of the seal. When the policy's is higher, call `reseal`. */
  era: number
}

/** Operations run one at a time. A TPM that stalls or is gone gives UnavailableError, and a later call tries afresh. */
export interface Tpm {
  /** The P-256 endorsement key if the vendor certified one, and otherwise the RSA key. */
  endorsement(): Promise<Endorsement>
  /** The attestation key's public area. The TPM derives the same key every time, so nothing has to be stored. */
  attestationKey(): Promise<Uint8Array>
  /** The secret given to `makeCredential`. DeniedError if that was made for other keys. */
  activateCredential(credential: Credential): Promise<Uint8Array>
  /** Signs the selected PCRs together with up to 32 bytes of qualifying data. */
  quote(qualifyingData: Uint8Array, selection: PcrSelection): Promise<Quote>
  readPcrs(selection: PcrSelection): Promise<PcrValue[]>
  /** Extends a PCR in every bank with that bank's hash of `data`, of up to 1,024 bytes. */
  extendPcr(index: number, data: Uint8Array): Promise<void>
  /** Seals up to 128 bytes, in any state, and returns the bytes of the sealed file. */
  seal(secret: Uint8Array, terms: SealTerms): Promise<Uint8Array>
  /**
   * Opens a sealed file if the PCRs are in one of `states`, and finishes a `reseal` that a crash cut short.
   * That ends the file before it, so `sealed` must be on disk for good: sync its folder first.
   * Throws UnapprovedStateError (a DeniedError, from crypto/attestation/approval.ts) when a newer policy could help,
   * and a plain DeniedError for a file that was superseded or belongs to another TPM.
   */
  unseal(sealed: Uint8Array, states: readonly ApprovedState[]): Promise<Unsealed>
  /**
   * Seals `secret` under a new era and ends every earlier seal of this TPM. `store` must replace the sealed file
   * atomically and durably: the counter advances only once it has, so a crash leaves a file that opens.
   */
  reseal(secret: Uint8Array, terms: SealTerms, store: (sealed: Uint8Array) => Promise<void>): Promise<void>
  /** Apart from the seal's counter: advancing it ends no seal. */
  readonly folderCounter: MonotonicCounter
  close(): Promise<void>
}
