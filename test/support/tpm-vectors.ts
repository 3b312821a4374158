import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fromHex } from '../../crypto/bytes.ts'
import { vectors } from './vectors.ts'

export const { path: tpmVectors, skip } = vectors('tpm')

export const vector = (name) => readFileSync(join(tpmVectors, name))

/** One of the cloud quotes as Evidence, with what its verifier expects. */
export function cloudEvidence(name, bank) {
  const file = JSON.parse(vector(`quotes/${name}.json`))
  const { attest, signature, pcrs } = file.quotes.find((quote) => quote.bank === bank)
  const values = Object.entries(pcrs).map(([index, value]) => ({ index: Number(index), value: fromHex(value) }))
  const quote = { attest: fromHex(attest), signature: fromHex(signature), bank, pcrs: values }
  return {
    evidence: { quote, releaseLog: [], bootLog: vector(`quotes/${name}.eventlog.bin`) },
    expected: { attestationKey: fromHex(file.akPublic), qualifyingData: fromHex(file.nonce) },
  }
}
