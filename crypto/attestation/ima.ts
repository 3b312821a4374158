// The measurement list of Linux's Integrity Measurement Architecture, as securityfs exports it.
import { asBuffer, equalBytes, fromHex, toHex, utf8 } from '../bytes.ts'
import { DeniedError, InvalidError } from '../errors.ts'
import { type Bank, type ImaAllowList, imaPcr, maxImaListBytes, pcrCount } from './evidence.ts'
import { digestBytes, type HashName, join, Reader, tpmHash, u32 } from './wire.ts'

/** The templates whose first two fields are the file's digest and its path, and how many fields each has. */
const fieldCounts = new Map([
  ['ima-ng', 2],
  ['ima-ngv2', 2],
  ['ima-sig', 3],
  ['ima-sigv2', 3],
  ['ima-buf', 3],
])
/** A space ends each field, so the match never has to try a second split of a line. */
const asciiEntry =
  /^(\d{1,2}) ([0-9a-f]{40}) (\S{1,32}) ([a-z0-9:-]{1,32}:)([0-9a-f]{2,128}) ([^ ]*)(?: ([0-9a-f]*)[ \t]*)?$/
const maxPathLength = 300
const wideEncodings = new Map([
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
])
const isZero = (bytes: Uint8Array) => bytes.every((byte) => byte === 0)

export interface ImaEntry {
  pcr: number
  path: string
  algorithm: string
  digest: Uint8Array
  /** The file was open for writing as it was measured. The PCR then covers neither its path nor its digest. */
  violation: boolean
  /** What each bank hashes. */
  templateData: Uint8Array
}

export interface ImaList {
  entries: ImaEntry[]
  /** Bytes after the last whole entry, as a list has when it is read while it grows. */
  strayBytes: number
}

function entryOf(pcr: number, templateHash: Uint8Array, template: string, templateData: Uint8Array): ImaEntry {
  const reader = new Reader(templateData, 'an IMA entry')
  if (pcr >= pcrCount) throw reader.malformed(`it names PCR ${pcr}`)
  if (!fieldCounts.has(template)) {
    const name = JSON.stringify(template.slice(0, 32))
    throw new InvalidError(`the IMA list uses the template ${name}. Boot with ima_template=ima-ng.`)
  }
  const digestField = reader.take(reader.u32le())
  const path = reader.take(reader.u32le()).toString('utf8').replace(/\0$/, '')
  const split = digestField.indexOf(':\0')
  if (split < 0) throw reader.malformed('its digest names no algorithm')
  const violation = isZero(templateHash)
  if (!violation && !equalBytes(templateHash, tpmHash('sha1', templateData))) {
    throw reader.malformed(`the one for ${path.slice(0, maxPathLength)} does not match its own hash`)
  }
  const algorithm = digestField.toString('latin1', 0, split)
  return { pcr, path, algorithm, digest: digestField.subarray(split + 2), violation, templateData }
}

function parseBinary(bytes: Buffer): ImaList {
  const reader = new Reader(bytes, 'the IMA list')
  const entries: ImaEntry[] = []
  const field = () => {
    const length = reader.left >= 4 ? reader.u32le() : Infinity
    return length <= reader.left ? reader.take(length) : undefined
  }
  for (;;) {
    const strayBytes = reader.left
    if (strayBytes < 4 + digestBytes.sha1) return { entries, strayBytes }
    const [pcr, templateHash] = [reader.u32le(), reader.take(digestBytes.sha1)]
    const template = field()?.toString('latin1')
    // The first template of all, "ima", has no length before its data. `entryOf` refuses it by name.
    const data = template === 'ima' ? join() : template && field()
    if (!template || !data) return { entries, strayBytes }
    entries.push(entryOf(pcr, templateHash, template, data))
  }
}

function parseLine(line: string, at: number): ImaEntry {
  const [, pcr, templateHash = '', template = '', algorithm, digest = '', path = '', extra = ''] =
    asciiEntry.exec(line) ?? []
  if (!pcr) throw new InvalidError(`the IMA list is malformed: entry ${at + 1} is not in the form of ima-ng`)
  const fields = [join(utf8(`${algorithm}\0`), fromHex(digest)), Buffer.from(`${path}\0`, 'latin1'), fromHex(extra)]
  const data = fields.slice(0, fieldCounts.get(template)).flatMap((field) => [u32(field.length).reverse(), field])
  return entryOf(Number(pcr), fromHex(templateHash), template, join(...data))
}

/** Latin-1 keeps a path's bytes as they are, which its entry's hash needs. */
function parseAscii(bytes: Buffer): ImaList {
  const wide = wideEncodings.get(bytes.toString('hex', 0, 2))
  const text = (wide ? Buffer.from(new TextDecoder(wide).decode(bytes)) : bytes).toString('latin1')
  const lines = text.replace(/^\xef\xbb\xbf/, '')
  const entries: ImaEntry[] = []
  for (const { 0: line, index } of lines.matchAll(/[^ \t\r\n][^\r\n]*/g)) {
    try {
      entries.push(parseLine(line, entries.length))
    } catch (error) {
      if (index + line.length < lines.length) throw error
      return { entries, strayBytes: line.length }
    }
  }
  return { entries, strayBytes: 0 }
}

/** Reads a binary or an ASCII list, and checks each entry against its own hash. */
export function parseImaList(bytes: Uint8Array): ImaList {
  if (bytes.length > maxImaListBytes) throw new InvalidError(`the IMA list is longer than ${maxImaListBytes} bytes`)
  // A binary list starts with a PCR's number. Its first byte alone does not tell: 10 is a line feed too.
  const list = asBuffer(bytes)
  return list.length >= 4 && list.readUInt32LE() < pcrCount ? parseBinary(list) : parseAscii(list)
}

/** Each entry of PCR 10, with the PCR's value after it. Linux 5.10 and later hash for each bank separately. */
export function* replayIma(list: ImaList, bank: HashName): Generator<[ImaEntry, Uint8Array]> {
  let value: Uint8Array = Buffer.alloc(digestBytes[bank])
  for (const entry of list.entries) {
    if (entry.pcr !== imaPcr) continue
    const digest = entry.violation ? Buffer.alloc(digestBytes[bank], 0xff) : tpmHash(bank, entry.templateData)
    value = tpmHash(bank, value, digest)
    yield [entry, value]
  }
}

/** The list is read after the quote, so it may have grown: the quote vouches for the entries up to its value. */
function quotedEntries(list: ImaList, bank: Bank, quoted: Uint8Array): ImaEntry[] {
  const entries = []
  for (const [entry, value] of replayIma(list, bank)) {
    entries.push(entry)
    if (equalBytes(value, quoted)) return entries
  }
  throw new DeniedError(`the IMA list does not replay to the quoted value of PCR ${imaPcr}`)
}

/** The first entry sums up the boot chain's PCRs, which an approved state covers itself. */
const files = (entries: ImaEntry[]) =>
  entries.filter(({ path, violation }, at) => at > 0 || violation || path !== 'boot_aggregate')

const allowedDigests = new WeakMap<ImaAllowList, Set<string>>()

/** Checks that the list replays to the quoted PCR, and that every file up to there is allowed. */
export function checkImaList(bytes: Uint8Array, bank: Bank, quoted: Uint8Array, allowList: ImaAllowList): void {
  const allowed = allowedDigests.get(allowList) ?? new Set(allowList.digests.map(toHex))
  allowedDigests.set(allowList, allowed)
  const folders = allowList.ignoredFolders.map((folder) => (folder.endsWith('/') ? folder : `${folder}/`))
  for (const { path, algorithm, digest, violation } of files(quotedEntries(parseImaList(bytes), bank, quoted))) {
    const shown = path.slice(0, maxPathLength)
    if (violation) {
      if (allowList.allowViolations) continue
      throw new DeniedError(
        `IMA could not measure ${shown}: it was open for writing, and the policy allows no violation`,
      )
    }
    if (folders.some((folder) => path.startsWith(folder))) continue
    // The kernel logs zeros for any file that it fails to hash, such as one opened for direct I/O.
    if (isZero(digest)) {
      if (allowList.allowViolations) continue
      throw new DeniedError(`IMA could not read ${shown} to measure it, and the policy allows no violation`)
    }
    if (!allowed.has(toHex(digest))) {
      const measured = `${algorithm}:${toHex(digest)}`.slice(0, maxPathLength)
      throw new DeniedError(`IMA measured ${shown} (${measured}), which is not on the allow-list`)
    }
  }
}

/** Allows every file that a known-good machine has measured. */
export function allowListOf(imaList: Uint8Array): ImaAllowList {
  const measured = files(parseImaList(imaList).entries).filter(({ violation, digest }) => !violation && !isZero(digest))
  if (measured.length === 0)
    throw new InvalidError('the IMA list names no file. Boot with an IMA policy, such as ima_policy=tcb.')
  return { digests: [...new Set(measured.map(({ digest }) => toHex(digest)))].map(fromHex), ignoredFolders: [] }
}
