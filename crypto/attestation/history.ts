import { digestBytes, type HashName, tpmHash } from './wire.ts'

/** What a log says happened to one PCR in one bank. */
export interface History {
  /** The locality from which the TPM was started, which is the last byte of PCR 0's first value. */
  locality?: number
  events: { digest: Uint8Array; description: string }[]
}

/** The value that a PCR holds after these events. */
export function replay(bank: HashName, { locality = 0, events }: History): Uint8Array {
  const first = Buffer.alloc(digestBytes[bank]).fill(locality, digestBytes[bank] - 1)
  return events.reduce<Uint8Array>((value, { digest }) => tpmHash(bank, value, digest), first)
}
