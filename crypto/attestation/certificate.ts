// X.509 certificates as TPM vendors issue them: TCG EK Credential Profile. OpenSSL checks names and signatures; the
// few lines of DER here reach what it does not show.

import { createPublicKey, type KeyObject, X509Certificate } from 'node:crypto'
import { toString as toText } from 'uint8arrays/to-string'
import { asBuffer, toHex } from '../bytes.ts'
import { InvalidError } from '../errors.ts'
import { maxCertificateBytes } from './evidence.ts'
import { Reader } from './wire.ts'

const what = 'the certificate'
const tags = { oid: 0x06, sequence: 0x30, extensions: 0xa3, version: 0xa0, constructed: 0x20 }
const maxDepth = 8
const nvHeader = { start: '1001', bytes: 7 }

/** Object identifiers, in hex as DER encodes them. */
const oids = {
  keyUsage: '551d0f',
  subjectAltName: '551d11',
  subjectDirectoryAttributes: '551d09',
  tpmManufacturer: '6781050201',
  tpmModel: '6781050202',
  tpmSpecification: '6781050210',
  rsaesOaep: '2a864886f70d010107',
}
/** RSA with MD5 or SHA-1, and ECDSA with SHA-1. */
const weakSignatures = ['2a864886f70d010104', '2a864886f70d010105', '2a8648ce3d0401']
const keyEnciphermentOrAgreement = 0x28

export interface Certificate {
  /** Without the header or padding that it had in the TPM. */
  x509: X509Certificate
  paddingBytes: number
  key: KeyObject
  weaklySigned: boolean
  /** False when its key usage rules out an endorsement key. */
  mayDecrypt: boolean
  /** `manufacturer` is a TCG vendor ID such as `id:49465800`, and `family` is `1.2` or `2.0`. */
  tpm: Record<'manufacturer' | 'model' | 'family', string | undefined>
}

interface Element {
  tag: number
  body: Buffer
}

function readElement(reader: Reader): Element {
  const tag = reader.u8()
  const first = reader.u8()
  if (first === 0x80 || first > 0x84) throw reader.malformed('it is not DER')
  const length = first < 0x80 ? first : reader.take(first - 0x80).readUIntBE(0, first - 0x80)
  return { tag, body: reader.take(length) }
}

function childrenOf(element: Element | undefined): Element[] {
  const reader = new Reader(element?.body ?? Buffer.alloc(0), what)
  const children = []
  while (reader.left > 0) children.push(readElement(reader))
  return children
}

/** The last element of the first sequence, at any depth, that starts with `oid`: an extension's or attribute's value. */
function valueOfOid(parent: Element | undefined, oid: string, depth = 0): Element | undefined {
  const children = childrenOf(parent)
  if (children[0]?.tag === tags.oid && toHex(children[0].body) === oid) return children.at(-1)
  for (const child of depth < maxDepth ? children : []) {
    const found = child.tag & tags.constructed ? valueOfOid(child, oid, depth + 1) : undefined
    if (found) return found
  }
  return undefined
}

function firstText(element: Element | undefined): string | undefined {
  let inner = element
  for (let depth = 0; inner && inner.tag & tags.constructed && depth < maxDepth; depth++) inner = childrenOf(inner)[0]
  return inner?.body.toString('utf8', 0, 100)
}

function keyOf(x509: X509Certificate, keyInfo: Element | undefined): KeyObject {
  const [algorithm, bits] = childrenOf(keyInfo)
  // OpenSSL does not load an RSA key that is labelled rsaesOaep, though the key itself is an ordinary one.
  const oaep = bits && valueOfOid(algorithm, oids.rsaesOaep)
  return oaep ? createPublicKey({ key: bits.body.subarray(1), format: 'der', type: 'pkcs1' }) : x509.publicKey
}

/** Reads one DER certificate, which may have a TPM 1.2 storage header before it and padding after it. */
export function parseCertificate(bytes: Uint8Array): Certificate {
  const stored = toHex(bytes.subarray(0, 2)) === nvHeader.start ? bytes.subarray(nvHeader.bytes) : bytes
  const reader = new Reader(stored, what)
  const whole = readElement(reader)
  if (whole.tag !== tags.sequence) throw reader.malformed('it is not DER')
  if (stored.length - reader.left > maxCertificateBytes)
    throw new InvalidError(`${what} is longer than ${maxCertificateBytes} bytes`)
  const [signed, signatureAlgorithm] = childrenOf(whole)
  const fields = childrenOf(signed).filter(({ tag }) => tag !== tags.version)
  let x509: X509Certificate
  let key: KeyObject
  try {
    // As PEM, because OpenSSL tries that first and would find any PEM text that the DER held.
    const base64 = toText(stored.subarray(0, stored.length - reader.left), 'base64pad')
    const lines = base64.match(/.{1,64}/g) ?? []
    x509 = new X509Certificate(['-----BEGIN CERTIFICATE-----', ...lines, '-----END CERTIFICATE-----'].join('\n'))
    key = keyOf(x509, fields[5])
  } catch {
    throw reader.malformed('it is not an X.509 certificate with a valid key')
  }
  const extensions = fields.find(({ tag }) => tag === tags.extensions)
  const names = valueOfOid(extensions, oids.subjectAltName)
  const usage = childrenOf(valueOfOid(extensions, oids.keyUsage))[0]?.body[1] ?? keyEnciphermentOrAgreement
  return {
    x509,
    paddingBytes: reader.left,
    key,
    weaklySigned: weakSignatures.some((oid) => valueOfOid(signatureAlgorithm, oid)),
    mayDecrypt: (usage & keyEnciphermentOrAgreement) !== 0,
    tpm: {
      manufacturer: firstText(valueOfOid(names, oids.tpmManufacturer)),
      model: firstText(valueOfOid(names, oids.tpmModel)),
      family: firstText(valueOfOid(valueOfOid(extensions, oids.subjectDirectoryAttributes), oids.tpmSpecification)),
    },
  }
}

/** The certificates in a file of PEM text or of DER, each in DER. */
export function readCertificates(file: Uint8Array): Uint8Array[] {
  // PEM is ASCII, so dropping the zero bytes reads UTF-16 of either order too.
  const text = asBuffer(file).toString('latin1').replaceAll('\0', '')
  const blocks = text.split('-----BEGIN CERTIFICATE-----').slice(1)
  if (blocks.length === 0) return [parseCertificate(file).x509.raw]
  return blocks.map((block, at) => {
    const end = block.indexOf('-----END CERTIFICATE-----')
    if (end < 0) throw new InvalidError(`certificate ${at + 1} in the file is cut short`)
    // Node's decoder passes over line breaks, and that of `uint8arrays` refuses them.
    return parseCertificate(Buffer.from(block.slice(0, end), 'base64')).x509.raw
  })
}

/** The common name in a subject or an issuer, or all of it where it has none. */
export function shortName(name: string | undefined): string {
  return /(?:^| \+ )CN=(.*?)(?: \+ |$)/m.exec(name ?? '')?.[1] ?? (name ?? '').replaceAll('\n', ', ')
}
