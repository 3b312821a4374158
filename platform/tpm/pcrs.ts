import type { PcrSelection, PcrValue, Quote } from '../../crypto/attestation/evidence.ts'
import { covers, parseAttest } from '../../crypto/attestation/quote.ts'
import { algorithms, encodeSelection, Reader, sized, u16 } from '../../crypto/attestation/wire.ts'
import { NotFoundError, present, UnavailableError } from '../../crypto/errors.ts'
import { type Argument, type Esys, type Handle, password, sessions } from './esys.ts'

const maxQuoteAttempts = 8

export const selectionArgument = (selection: PcrSelection): Argument => [
  'TPML_PCR_SELECTION',
  encodeSelection(selection),
]

/** The values in ascending order. A TPM returns at most eight at a time, and says which. */
export async function readPcrs(esys: Esys, { bank, indices }: PcrSelection): Promise<PcrValue[]> {
  const values: PcrValue[] = []
  for (let left = indices; left.length > 0; ) {
    const args = [...sessions(), selectionArgument({ bank, indices: left }), null]
    const outputs = await esys.run('PCR_Read', args, ['TPML_PCR_SELECTION', 'TPML_DIGEST'])
    const [selected, digests] = outputs.map((bytes) => new Reader(bytes, "the TPM's answer"))
    const given = (present(selected).selections()[0]?.indices ?? []).filter((index) => left.includes(index))
    if (given.length === 0) {
      throw new NotFoundError(`the TPM has no PCR ${left[0]} in a ${bank} bank. Turn that bank on in the firmware.`)
    }
    present(digests).u32()
    for (const index of given) values.push({ index, value: present(digests).sized() })
    left = left.filter((index) => !given.includes(index))
  }
  return values
}

export async function extendPcr(esys: Esys, index: number, data: Uint8Array): Promise<void> {
  await esys.run('PCR_Event', [index, ...sessions(password), ['TPM2B_EVENT', sized(data)]], ['TPML_DIGEST_VALUES'])
}

/** A quote signs only a digest of the values. They are read apart, and IMA may extend one in between. */
export async function quote(
  esys: Esys,
  key: Handle,
  qualifyingData: Uint8Array,
  selection: PcrSelection,
): Promise<Quote> {
  const args: Argument[] = [
    ...[key, ...sessions(password)],
    ['TPM2B_DATA', sized(qualifyingData)],
    ['TPMT_SIG_SCHEME', u16(algorithms.null)],
    selectionArgument(selection),
  ]
  for (let attempt = 0; attempt < maxQuoteAttempts; attempt++) {
    const values = { bank: selection.bank, pcrs: await readPcrs(esys, selection) }
    const [quoted, signature] = await esys.run('Quote', args, ['TPM2B_ATTEST', 'TPMT_SIGNATURE'])
    const attest = present(quoted).subarray(2)
    if (covers(parseAttest(attest), values, 'sha256')) return { attest, signature: present(signature), ...values }
  }
  throw new UnavailableError(`the PCRs changed during each of ${maxQuoteAttempts} quotes. Try again shortly.`)
}
