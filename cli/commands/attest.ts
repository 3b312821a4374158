import type { Command } from 'commander'
import { readCertificates } from '../../crypto/attestation/certificate.ts'
import { maxBootLogBytes, maxImaListBytes } from '../../crypto/attestation/evidence.ts'
import {
  inspectAttest,
  inspectBootLog,
  inspectCertificates,
  inspectImaList,
  inspectQuotes,
} from '../../crypto/attestation/inspect.ts'
import { quoteMagic } from '../../crypto/attestation/quote.ts'
import { asBuffer, toHex } from '../../crypto/bytes.ts'
import { DeniedError, InvalidError, messageOf } from '../../crypto/errors.ts'
import { systemClock } from '../../platform/clock.ts'
import { decodeText } from '../../platform/text-file.ts'
import { readAtMost } from '../../platform/tpm/measure.ts'
import { report, table } from '../output.ts'

interface Options {
  json?: boolean
  vendor?: string[]
  bootLog?: string
}

const maxFileBytes = maxImaListBytes

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch (error) {
    throw new InvalidError(`the quote file is not JSON: ${messageOf(error)}`)
  }
}

/** Tells the kind of a file by how it starts, whatever its name. */
async function inspect(path: string, options: Options) {
  const bytes = asBuffer(await readAtMost(path, maxFileBytes, 'the file'))
  const start = toHex(bytes.subarray(0, 8))
  if (start.startsWith(toHex(quoteMagic))) return inspectAttest(bytes)
  if (bytes.toString('latin1', 28, 31) === 'ima') return inspectImaList(bytes)
  // The first event is in a PCR below 24, and of one of the TCG's types or UEFI's.
  if (/^[01].000000..0000[08]0$/.test(start) && bytes.length >= 32) return inspectBootLog(bytes)
  const text = decodeText(bytes, path, { anyCodePage: true })
  const der = /^(308[1-3]|1001)/.test(start)
  if (der || text.includes('-----BEGIN CERTIFICATE-----')) {
    const files = await Promise.all(
      (options.vendor ?? []).map((file) => readAtMost(file, maxFileBytes, 'the vendor file')),
    )
    return inspectCertificates(
      der ? [bytes] : readCertificates(bytes),
      files.flatMap(readCertificates),
      systemClock.now(),
    )
  }
  if (/^ ?\d+ [0-9a-f]{40} /.test(text)) return inspectImaList(bytes)
  if (/^\s*\{/.test(text)) {
    const bootLog = options.bootLog ? await readAtMost(options.bootLog, maxBootLogBytes, 'the boot log') : undefined
    return inspectQuotes(parseJson(text), bootLog)
  }
  throw new InvalidError(`${path} is not a boot log, an IMA list, a quote or a certificate`)
}

type Inspection = Awaited<ReturnType<typeof inspect>>

const indented = (rows: string[][]) => table(rows).map((line) => `  ${line}`)
const pcrLines = (pcrs: Record<string, string>) =>
  indented(Object.entries(pcrs).map(([index, value]) => [`PCR ${index}`, value]))
const replayLines = (banks: Record<string, Record<string, string>>) =>
  Object.entries(banks).flatMap(([bank, pcrs]) => ['', `In ${bank} it replays to:`, ...pcrLines(pcrs)])

function describeCertificate(certificate: ReturnType<typeof inspectCertificates>['certificates'][number]): string[] {
  const { subject, authority, vendor, tpmVersion, software, chain, refusal } = certificate
  const tpm = `${vendor}${tpmVersion ? `, TPM ${tpmVersion}` : ''}${software ? ': for development only' : ''}`
  const verdict = refusal ? `refused: ${refusal}` : chain.join(' > ') || 'not checked: add --vendor FILE'
  const rows = [
    ['issuer', certificate.issuer],
    ['key', certificate.key],
    ['valid', `${certificate.validFrom} to ${certificate.validTo}`],
    ['SHA-256', certificate.fingerprint],
  ]
  if (!authority) rows.push(['TPM', tpm], ['chain', verdict])
  return [`${authority ? 'CA certificate' : 'Certificate'} ${subject}`.trim(), ...indented(rows)]
}

function describe(found: Inspection): string[] {
  switch (found.kind) {
    case 'boot log':
      return [
        `A boot log: ${found.events.length} measurements, started from locality ${found.startupLocality}.`,
        ...(found.usable ? [] : ['It has SHA-1 only, which no policy accepts. Turn on SHA-256 in the firmware.']),
        ...indented(found.events.map(({ pcr, description }) => [`PCR ${pcr}`, description])),
        ...replayLines(found.pcrs),
      ]
    case 'IMA list':
      return [
        `An IMA list. Entries: ${found.entries.length}. Bytes after the last whole one: ${found.strayBytes}.`,
        ...indented(found.entries.map(({ digest, path, violation }) => [violation ? 'violation' : digest, path])),
        ...replayLines(found.pcrs),
      ]
    case 'unsigned quote':
      return [
        'A quote without its signature, so nothing in it is verified.',
        ...indented([
          ['qualifying data', found.qualifyingData || 'none'],
          ['reset count', `${found.resetCount}`],
          ['firmware', found.firmwareVersion],
          ...found.selections.map(({ bank, indices }) => [`${bank} PCRs`, indices.join(', ')]),
          ['their digest', found.pcrDigest],
        ]),
      ]
    case 'quotes':
      return [
        `Quotes by the ${found.key} key in the file, for ${found.nonce ? `the nonce ${found.nonce}` : 'an empty nonce'}.`,
        ...found.quotes.flatMap(({ bank, refusal, replayed, pcrs }) => {
          const log = replayed.length > 0 ? `, and the boot log replays to PCRs ${replayed.join(', ')}` : ''
          if (refusal) return ['', `${bank}: refused: ${refusal}`]
          return ['', `${bank}: the signature covers the nonce and these values${log}`, ...pcrLines(pcrs)]
        }),
      ]
    case 'certificates':
      return found.certificates.flatMap(describeCertificate)
  }
}

export function register(program: Command): void {
  program
    .command('attest')
    .description('look into TPM evidence')
    .command('inspect')
    .description('show a boot log, an IMA list, a quote or a certificate in words')
    .argument('<file>')
    .option('--vendor <files...>', "check a certificate's chain against these vendor certificates")
    .option('--boot-log <file>', 'check that this log replays to the values in a quote')
    .option('--json', 'print JSON')
    .action(async (path: string, options: Options) => {
      const found = await inspect(path, options)
      report(options, found, describe)
      const judged = found.kind === 'quotes' ? found.quotes : found.kind === 'certificates' ? found.certificates : []
      // A machine may quote several banks, and a policy needs only one of them.
      const refusal = judged.every(({ refusal }) => refusal) && judged.at(-1)?.refusal
      if (refusal) throw new DeniedError(refusal)
    })
}
