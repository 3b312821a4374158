import { constants, type KeyObject, verify } from 'node:crypto'
import { equalBytes, fromHex } from '../bytes.ts'
import { DeniedError } from '../errors.ts'
import type { PcrValue } from './evidence.ts'
import { checkAttestationKey, padded } from './public-area.ts'
import { algorithms, digestBytes, type HashName, hexCode, join, Reader, tpmHash } from './wire.ts'

/** TPM_GENERATED_VALUE and TPM_ST_ATTEST_QUOTE. A restricted key signs no outside data that starts this way. */
export const quoteMagic = fromHex('ff5443478018')

export interface Attest {
  qualifyingData: Uint8Array
  /** How often the TPM has booted. It is obfuscated for keys outside the endorsement and platform hierarchies. */
  resetCount: number
  firmwareVersion: Uint8Array
  selections: { bank: HashName; indices: number[] }[]
  pcrDigest: Uint8Array
}

/** Reads a quote's TPMS_ATTEST. */
export function parseAttest(bytes: Uint8Array): Attest {
  const reader = new Reader(bytes, 'the quote')
  if (!reader.take(quoteMagic.length).equals(quoteMagic)) throw reader.malformed('it is not a TPM 2.0 quote')
  reader.sized()
  const qualifyingData = reader.sized()
  reader.take(8) // clock
  const resetCount = reader.u32()
  reader.take(5) // restartCount and safe
  const firmwareVersion = reader.take(8)
  const selections = reader.selections()
  const pcrDigest = reader.sized()
  reader.end()
  return { qualifyingData, resetCount, firmwareVersion, selections, pcrDigest }
}

/** Checks a TPMT_SIGNATURE, and returns the hash that it used. */
function verifySignature(key: KeyObject, message: Uint8Array, signature: Uint8Array): HashName {
  const reader = new Reader(signature, "the quote's signature")
  const scheme = reader.u16()
  const hashName = reader.hashName()
  if (hashName === 'sha1') throw new DeniedError('the quote is signed with SHA-1 only, which is too weak')
  let valid: boolean
  if (scheme === algorithms.ecdsa) {
    const width = key.asymmetricKeyDetails?.namedCurve === 'secp384r1' ? 48 : 32
    const pair = join(padded(reader.sized(), width), padded(reader.sized(), width))
    valid = key.asymmetricKeyType === 'ec' && verify(hashName, message, { key, dsaEncoding: 'ieee-p1363' }, pair)
  } else if (scheme === algorithms.rsassa || scheme === algorithms.rsapss) {
    const padding = scheme === algorithms.rsapss ? constants.RSA_PKCS1_PSS_PADDING : constants.RSA_PKCS1_PADDING
    valid = key.asymmetricKeyType === 'rsa' && verify(hashName, message, { key, padding }, reader.sized())
  } else {
    throw reader.malformed(`it uses the unknown scheme ${hexCode(scheme)}`)
  }
  if (!valid) throw new DeniedError('the quote has a bad signature: the attestation key did not make it')
  reader.end()
  return hashName
}

interface QuotedValues {
  bank: HashName
  pcrs: readonly PcrValue[]
}

/** Whether these are the very PCRs that a quote covers, and their values. */
export function covers(attest: Attest, { bank, pcrs }: QuotedValues, hashName: HashName): boolean {
  const [selection, ...others] = attest.selections
  return (
    others.length === 0 &&
    selection?.bank === bank &&
    selection.indices.join() === pcrs.map(({ index }) => index).join() &&
    // The digest is over a bare concatenation, so without this bytes could move from one value to the next.
    pcrs.every(({ value }) => value.length === digestBytes[bank]) &&
    equalBytes(attest.pcrDigest, tpmHash(hashName, ...pcrs.map(({ value }) => value)))
  )
}

/** Checks that the key's TPM signed these PCR values together with this qualifying data. */
export function verifyQuote(
  quote: QuotedValues & { attest: Uint8Array; signature: Uint8Array },
  attestationKey: Uint8Array,
  qualifyingData: Uint8Array,
): Attest {
  const hashName = verifySignature(checkAttestationKey(attestationKey).key, quote.attest, quote.signature)
  if (quote.bank === 'sha1') {
    throw new DeniedError('the quote covers the SHA-1 bank only, which is too weak. Turn on SHA-256 in the firmware.')
  }
  const attest = parseAttest(quote.attest)
  if (!equalBytes(attest.qualifyingData, qualifyingData)) {
    throw new DeniedError('the quote has the wrong qualifying data: it answers another challenge')
  }
  if (!covers(attest, quote, hashName)) throw new DeniedError('the PCR values are not those that the quote signs')
  return attest
}
