// The firmware's event log: TCG PC Client Platform Firmware Profile, "Event Logging".
import { InvalidError } from '../errors.ts'
import { maxBootLogBytes, pcrCount } from './evidence.ts'
import type { History } from './history.ts'
import { digestBytes, type HashName, hashNamed, hexCode, Reader } from './wire.ts'

const noAction = 3
const specIdSignature = 'Spec ID Event03\0'
const localitySignature = 'StartupLocality\0'
const maxDescriptionLength = 120

const numbered = (first: number, names: string) =>
  names.split(' ').map((name, at): [number, string] => [first + at, `EV_${name}`])
const eventTypes = new Map([
  ...numbered(0, 'PREBOOT_CERT POST_CODE UNUSED NO_ACTION SEPARATOR ACTION EVENT_TAG S_CRTM_CONTENTS S_CRTM_VERSION'),
  ...numbered(9, 'CPU_MICROCODE PLATFORM_CONFIG_FLAGS TABLE_OF_DEVICES COMPACT_HASH IPL IPL_PARTITION_DATA'),
  ...numbered(15, 'NONHOST_CODE NONHOST_CONFIG NONHOST_INFO OMIT_BOOT_DEVICE_EVENTS'),
  ...numbered(0x8000_0001, 'EFI_VARIABLE_DRIVER_CONFIG EFI_VARIABLE_BOOT EFI_BOOT_SERVICES_APPLICATION'),
  ...numbered(0x8000_0004, 'EFI_BOOT_SERVICES_DRIVER EFI_RUNTIME_SERVICES_DRIVER EFI_GPT_EVENT EFI_ACTION'),
  ...numbered(0x8000_0008, 'EFI_PLATFORM_FIRMWARE_BLOB EFI_HANDOFF_TABLES EFI_PLATFORM_FIRMWARE_BLOB2'),
  ...numbered(0x8000_000b, 'EFI_HANDOFF_TABLES2 EFI_VARIABLE_BOOT2'),
  ...numbered(0x8000_0010, 'EFI_HCRTM_EVENT'),
  ...numbered(0x8000_00e0, 'EFI_VARIABLE_AUTHORITY'),
])

export interface BootEvent {
  pcr: number
  digests: Partial<Record<HashName, Uint8Array>>
  /** The event's type and any text in its data. No PCR covers these: they explain, and never decide. */
  description: string
}

export interface BootLog {
  banks: HashName[]
  startupLocality: number
  /** The events that extended a PCR, in order. */
  events: BootEvent[]
}

/** A variable's name, a loaded image's path, or data that is plain text in ASCII or UTF-16. */
function textIn(type: string, data: Buffer): string {
  if (type.includes('VARIABLE') && data.length >= 32) {
    return data.toString('utf16le', 32, 32 + 2 * Math.min(data.readUInt32LE(16), maxDescriptionLength))
  }
  const text = data.toString('latin1', 0, 1024)
  if (type.includes('_SERVICES_')) return /\\\0(?:[ -~]\0)+/.exec(text)?.[0] ?? ''
  return /^[\0\t\n -~]*$/.test(text) ? text : ''
}

function describe(typeCode: number, data: Buffer): string {
  const type = eventTypes.get(typeCode) ?? `type ${hexCode(typeCode)}`
  const text = textIn(type, data)
    .replaceAll('\0', '')
    .replace(/[^!-~]+/g, ' ')
  return `${type} ${text.trim()}`.slice(0, maxDescriptionLength).trim()
}

/** The digest size of each algorithm in the log, from its TCG_EfiSpecIdEvent. */
function readSpecId(data: Buffer): Map<number, number> {
  const reader = new Reader(data, "the boot log's header")
  reader.take(specIdSignature.length + 8)
  const sizes = new Map<number, number>()
  for (let left = reader.u32le(); left > 0; left--) {
    const [id, size] = [reader.u16le(), reader.u16le()]
    const name = hashNamed(id)
    if (name && size !== digestBytes[name]) throw reader.malformed(`it gives ${name} a size of ${size} bytes`)
    sizes.set(id, size)
  }
  if (![...sizes.keys()].some(hashNamed)) throw reader.malformed('it names no hash that Strew knows')
  return sizes
}

function readDigests(reader: Reader, sizes: Map<number, number>): BootEvent['digests'] {
  const digests: BootEvent['digests'] = {}
  for (let left = reader.u32le(); left > 0; left--) {
    const id = reader.u16le()
    const size = sizes.get(id)
    if (size === undefined) throw reader.malformed(`an event uses the hash ${hexCode(id)}, which its header lacks`)
    const digest = reader.take(size)
    const name = hashNamed(id)
    if (name) digests[name] = digest
  }
  return digests
}

/** Reads a log in the crypto-agile format, or in the older one that has SHA-1 alone. */
export function parseBootLog(bytes: Uint8Array): BootLog {
  if (bytes.length > maxBootLogBytes) throw new InvalidError(`the boot log is longer than ${maxBootLogBytes} bytes`)
  const reader = new Reader(bytes, 'the boot log')
  const log: BootLog = { banks: ['sha1'], startupLocality: 0, events: [] }
  // Firmware may hand over its whole buffer, with the unused end filled with 0x00 or 0xff.
  const filler = bytes.at(-1) === 0xff ? 0xff : 0
  const fillerBytes = bytes.length - 1 - bytes.findLastIndex((byte) => byte !== filler)
  let sizes: Map<number, number> | undefined
  do {
    const first = reader.left === bytes.length
    const [pcr, type] = [reader.u32le(), reader.u32le()]
    const digests = sizes ? readDigests(reader, sizes) : { sha1: reader.take(digestBytes.sha1) }
    const data = reader.take(reader.u32le())
    const signature = data.toString('latin1', 0, 16)
    if (type !== noAction) {
      if (pcr >= pcrCount) throw reader.malformed(`an event names PCR ${pcr}`)
      log.events.push({ pcr, digests, description: describe(type, data) })
    } else if (first && signature === specIdSignature) {
      sizes = readSpecId(data)
      log.banks = [...sizes.keys()].flatMap((id) => hashNamed(id) ?? [])
    } else if (signature === localitySignature) {
      log.startupLocality = data[localitySignature.length] ?? 0
    }
  } while (reader.left > fillerBytes)
  return log
}

/** The history of each PCR that the log extends in one bank. */
export function bootHistories(log: BootLog, bank: HashName): Map<number, History> {
  const histories = new Map<number, History>()
  for (const { pcr, digests, description } of log.events) {
    const digest = digests[bank]
    if (!digest) continue
    const history = histories.get(pcr) ?? { locality: pcr === 0 ? log.startupLocality : 0, events: [] }
    history.events.push({ digest, description })
    histories.set(pcr, history)
  }
  return histories
}
