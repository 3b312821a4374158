// Evidence as plain data for people and for JSON: every value in hex, and every verdict in words.
import * as z from 'zod'
import { equalBytes, fromHex, toHex } from '../bytes.ts'
import { DeniedError, InvalidError } from '../errors.ts'
import { validate } from '../record.ts'
import { bootHistories, parseBootLog } from './boot-log.ts'
import { parseCertificate, shortName } from './certificate.ts'
import { checkEndorsementCertificate, isSoftware, vendorOf } from './endorsement.ts'
import { imaPcr, type PcrValue } from './evidence.ts'
import { replay } from './history.ts'
import { parseImaList, replayIma } from './ima.ts'
import { describeKey, parsePublicArea } from './public-area.ts'
import { parseAttest, verifyQuote } from './quote.ts'
import { digestBytes } from './wire.ts'

const hex = z
  .string()
  .max(8192)
  .regex(/^([0-9a-f]{2})*$/i, 'expected hex')
  .transform(fromHex)

const quoteFileSchema = z.object({
  akPublic: hex,
  nonce: hex,
  quotes: z
    .array(
      z.object({
        attest: hex,
        signature: hex,
        bank: z.enum(['sha1', 'sha256', 'sha384', 'sha512']),
        pcrs: z.record(z.string().regex(/^1?\d$|^2[0-3]$/), hex),
      }),
    )
    .min(1)
    .max(8),
})

const hexByIndex = (pcrs: readonly PcrValue[]) =>
  Object.fromEntries(pcrs.map(({ index, value }) => [index, toHex(value)]))

/** Why `check` refuses, or null when it does not. */
function refusalOf(check: () => void): string | null {
  try {
    check()
    return null
  } catch (error) {
    if (error instanceof DeniedError || error instanceof InvalidError) return error.message
    throw error
  }
}

export function inspectBootLog(bytes: Uint8Array) {
  const log = parseBootLog(bytes)
  const replayed = log.banks.map((bank) => {
    const pcrs = [...bootHistories(log, bank)].map(([index, history]) => ({ index, value: replay(bank, history) }))
    return [bank, hexByIndex(pcrs)] as const
  })
  const events = log.events.map(({ pcr, digests, description }) => ({
    pcr,
    description,
    digests: Object.fromEntries(Object.entries(digests).map(([bank, digest]) => [bank, toHex(digest)])),
  }))
  const { banks, startupLocality } = log
  const usable = banks.includes('sha256') || banks.includes('sha384')
  return { kind: 'boot log' as const, banks, usable, startupLocality, pcrs: Object.fromEntries(replayed), events }
}

export function inspectImaList(bytes: Uint8Array) {
  const list = parseImaList(bytes)
  if (list.entries.length === 0) throw new InvalidError('the IMA list has no whole entry')
  const replayed = (['sha1', 'sha256', 'sha384'] as const).map((bank) => {
    const first: Uint8Array = Buffer.alloc(digestBytes[bank])
    const value = replayIma(list, bank).reduce((_, [, next]) => next, first)
    return [bank, hexByIndex([{ index: imaPcr, value }])] as const
  })
  const entries = list.entries.map(({ pcr, path, algorithm, digest, violation }) => ({
    pcr,
    path,
    digest: `${algorithm}:${toHex(digest)}`,
    violation,
  }))
  return { kind: 'IMA list' as const, strayBytes: list.strayBytes, pcrs: Object.fromEntries(replayed), entries }
}

/** A bare TPMS_ATTEST, as `tpm2_quote --message` writes it. With no key or signature there is nothing to verify. */
export function inspectAttest(bytes: Uint8Array) {
  const attest = parseAttest(bytes)
  return {
    kind: 'unsigned quote' as const,
    qualifyingData: toHex(attest.qualifyingData),
    resetCount: attest.resetCount,
    firmwareVersion: toHex(attest.firmwareVersion),
    selections: attest.selections,
    pcrDigest: toHex(attest.pcrDigest),
  }
}

/** Quotes with their key, nonce and PCR values. A boot log, if given, must replay to each PCR that both of them have. */
export function inspectQuotes(json: unknown, bootLog?: Uint8Array) {
  const file = validate(quoteFileSchema, json, 'the quote file')
  const log = bootLog && parseBootLog(bootLog)
  const quotes = file.quotes.map((quote) => {
    const { bank } = quote
    const pcrs = Object.entries(quote.pcrs).map(([index, value]) => ({ index: Number(index), value }))
    const histories = log && bootHistories(log, bank)
    const replayed: number[] = []
    const refusal = refusalOf(() => {
      verifyQuote({ ...quote, pcrs }, file.akPublic, file.nonce)
      if (histories?.size === 0) throw new DeniedError(`the boot log has no ${bank} digests`)
      for (const { index, value } of pcrs) {
        const history = histories?.get(index)
        if (!history) continue
        if (!equalBytes(replay(bank, history), value)) {
          throw new DeniedError(`the boot log does not replay to the quoted value of PCR ${index}`)
        }
        replayed.push(index)
      }
    })
    return { bank, refusal, resetCount: parseAttest(quote.attest).resetCount, replayed, pcrs: hexByIndex(pcrs) }
  })
  const key = describeKey(parsePublicArea(file.akPublic, 'the attestation key').key)
  return { kind: 'quotes' as const, key, nonce: toHex(file.nonce), quotes }
}

/** With `vendors`, each certificate is also judged as an authority would judge an endorsement certificate. */
export function inspectCertificates(files: readonly Uint8Array[], vendors: readonly Uint8Array[], nowMs: number) {
  const certificates = files.map(parseCertificate).map((certificate) => {
    const { x509, tpm } = certificate
    let chain: string[] = []
    const judge = () => {
      const issuers = checkEndorsementCertificate(certificate, vendors, nowMs).slice(1)
      chain = issuers.map((issuer) => shortName(issuer.x509.subject))
    }
    const refusal = vendors.length > 0 ? refusalOf(judge) : null
    return {
      subject: shortName(x509.subject),
      issuer: shortName(x509.issuer),
      authority: x509.ca,
      key: describeKey(certificate.key),
      vendor: vendorOf(certificate),
      tpmVersion: tpm.family ?? null,
      software: isSoftware(certificate),
      validFrom: x509.validFromDate.toJSON(),
      validTo: x509.validToDate.toJSON(),
      fingerprint: x509.fingerprint256.replaceAll(':', '').toLowerCase(),
      paddingBytes: certificate.paddingBytes,
      chain,
      refusal,
    }
  })
  return { kind: 'certificates' as const, certificates }
}
