import { fromHex } from '../bytes.ts'
import { DeniedError } from '../errors.ts'
import { hash } from '../hash.ts'
import { type Certificate, parseCertificate, shortName } from './certificate.ts'
import type { Endorsement } from './evidence.ts'
import { parsePublicArea } from './public-area.ts'

const maxChainLength = 6

/** What swtpm calls itself in the certificates that its own tools issue. Development certificates say the same. */
export const softwareTpm = { manufacturer: 'id:00001014', model: 'swtpm' }

const vendorNames: Record<string, string> = {
  AMD: 'AMD',
  ATML: 'Atmel',
  GOOG: 'Google',
  IFX: 'Infineon',
  INTC: 'Intel',
  MSFT: 'Microsoft',
  NTC: 'Nuvoton',
  NTZ: 'Nationz',
  STM: 'STMicroelectronics',
}

export function isSoftware({ tpm, x509 }: Certificate): boolean {
  return (
    tpm.manufacturer === softwareTpm.manufacturer ||
    tpm.model === softwareTpm.model ||
    shortName(x509.issuer).startsWith('swtpm')
  )
}

/** The TPM's maker and model, or the certificate's issuer where it names neither. */
export function vendorOf(certificate: Certificate): string {
  if (isSoftware(certificate)) return 'software TPM'
  const { manufacturer, model } = certificate.tpm
  if (!manufacturer) return shortName(certificate.x509.issuer)
  const code = String.fromCharCode(...fromHex(manufacturer.replace('id:', ''))).replace(/[^A-Z]/g, '')
  return `${vendorNames[code] ?? manufacturer} ${model ?? ''}`.trim()
}

function signedBy({ x509 }: Certificate, issuer: Certificate): boolean {
  return x509.issuer === issuer.x509.subject && issuer.x509.ca && x509.verify(issuer.key)
}

/** Every way from a certificate up to a self-signed root. A vendor may have issued one CA several certificates. */
function* chainsFrom(chain: Certificate[], last: Certificate, known: Certificate[]): Generator<Certificate[]> {
  if (chain.length > 1 && signedBy(last, last)) yield chain
  else if (chain.length < maxChainLength) {
    for (const issuer of known) {
      if (!chain.includes(issuer) && signedBy(last, issuer)) yield* chainsFrom([...chain, issuer], issuer, known)
    }
  }
}

/** The chains from `leaf` to a root among `vendorCertificates`, by names and signatures alone. There is at least one. */
function chainsOf(leaf: Certificate, vendorCertificates: readonly Uint8Array[]): Certificate[][] {
  const known = vendorCertificates.map(parseCertificate)
  const chains = [...chainsFrom([leaf], leaf, known)]
  if (chains.length > 0) return chains
  const issuer = `"${shortName(leaf.x509.issuer)}"`
  const next = "Add the vendor's root and intermediate certificates to the policy."
  if (known.some((candidate) => signedBy(leaf, candidate))) {
    throw new DeniedError(`the endorsement certificate's issuer, ${issuer}, does not lead to a known root. ${next}`)
  }
  if (known.some(({ x509 }) => x509.subject === leaf.x509.issuer)) {
    throw new DeniedError(`the endorsement certificate has an unknown issuer: no known ${issuer} signed it`)
  }
  throw new DeniedError(`the endorsement certificate has an unknown issuer, ${issuer}. ${next}`)
}

function faultIn(chain: Certificate[], nowMs: number): string | undefined {
  for (const [at, { x509, weaklySigned }] of chain.entries()) {
    const name = at === 0 ? 'the endorsement certificate' : `the vendor's certificate "${shortName(x509.subject)}"`
    // A root is trusted for being in the policy, so its signature on itself does not matter.
    if (weaklySigned && at < chain.length - 1) return `${name} is signed with SHA-1 or MD5, which is too weak`
    if (!(nowMs >= x509.validFromDate.getTime())) return `${name} is not valid before ${x509.validFrom}`
    if (!(nowMs <= x509.validToDate.getTime())) return `${name} expired on ${x509.validTo}`
  }
  return undefined
}

/** Checks that a known vendor issued this for the endorsement key of a TPM 2.0, and returns the chain, root last. */
export function checkEndorsementCertificate(
  leaf: Certificate,
  vendorCertificates: readonly Uint8Array[],
  nowMs: number,
): Certificate[] {
  if (leaf.tpm.family === '1.2') throw new DeniedError('the certificate is for a TPM 1.2, and Strew needs a TPM 2.0')
  if (leaf.x509.ca || !leaf.mayDecrypt) throw new DeniedError('the certificate is not for an endorsement key')
  const chains = chainsOf(leaf, vendorCertificates)
  const sound = chains.find((chain) => !faultIn(chain, nowMs))
  if (!sound) throw new DeniedError(faultIn(chains[0] ?? [], nowMs))
  return sound
}

/** Checks the certificate and that it is for this key. Only `makeCredential` shows that the sender holds the key. */
export function verifyEndorsement(
  endorsement: Endorsement,
  vendorCertificates: readonly Uint8Array[],
  nowMs: number,
): { id: Uint8Array; vendor: string; software: boolean } {
  const leaf = parseCertificate(endorsement.certificate)
  checkEndorsementCertificate(leaf, vendorCertificates, nowMs)
  const { key } = parsePublicArea(endorsement.publicArea, 'the endorsement key')
  if (!key.equals(leaf.key)) throw new DeniedError('the endorsement certificate is for another key')
  const id = hash('endorsement key', key.export({ format: 'der', type: 'spki' }))
  return { id, vendor: vendorOf(leaf), software: isSoftware(leaf) }
}
