import { createReadStream } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import {
  type Bank,
  type Evidence,
  imaPcr,
  maxBootLogBytes,
  maxImaListBytes,
  maxReleaseEvents,
  type PcrSelection,
  type ReleaseEvent,
  releaseLogSchema,
  releasePcr,
} from '../../crypto/attestation/evidence.ts'
import { replay } from '../../crypto/attestation/history.ts'
import { releaseEventData, releaseHistory } from '../../crypto/attestation/release.ts'
import { equalBytes, fromHex } from '../../crypto/bytes.ts'
import { InvalidError, messageOf, NotFoundError, present, StrewError, systemCodeOf } from '../../crypto/errors.ts'
import { hash, sha256Of } from '../../crypto/hash.ts'
import { decodeRecord, encodeRecord, validate } from '../../crypto/record.ts'
import { type Disk, replaceFile } from '../disk.ts'
import type { Tpm } from './tpm.ts'

const logFile = 'release-log'
const maxLogFileBytes = 2 ** 16

async function digestOf(path: string): Promise<Uint8Array> {
  if ((await stat(path)).isDirectory()) {
    const entries = []
    for (const name of (await readdir(path)).sort()) entries.push(name, await digestOf(join(path, name)))
    return hash('release folder', ...entries)
  }
  return hash('release file', fromHex(await sha256Of(createReadStream(path))))
}

/** Hashes files, and folders with the names in them. Where they are installed, their times and modes do not count. */
export async function releaseEvent(description: string, paths: readonly string[]): Promise<ReleaseEvent> {
  try {
    return { description, digest: hash('release', ...(await Promise.all(paths.map(digestOf)))) }
  } catch (error) {
    throw new NotFoundError(`cannot measure ${description}: ${messageOf(error)}`)
  }
}

/** The log only explains the PCR, so one that is lost or damaged counts as empty. */
async function readLog(disk: Disk): Promise<ReleaseEvent[]> {
  try {
    const file = await disk.open(logFile)
    const bytes = await file.read(0, maxLogFileBytes).finally(() => file.close())
    return decodeRecord(releaseLogSchema, bytes, 'the release log')
  } catch (error) {
    if (error instanceof InvalidError || systemCodeOf(error) === 'ENOENT') return []
    throw error
  }
}

async function writeLog(disk: Disk, log: ReleaseEvent[]): Promise<void> {
  if (log.length > maxReleaseEvents) {
    throw new StrewError(`${maxReleaseEvents} releases have run since this machine booted. Reboot it.`)
  }
  await replaceFile(disk, logFile, encodeRecord(validate(releaseLogSchema, log, 'the release log')))
}

/**
 * Extends PCR 15 with `event` unless it is the last thing measured since the boot, and returns the PCR's log.
 * Another release without a reboot is measured on top, which leaves a state that nobody has approved.
 */
export async function measureRelease(
  tpm: Tpm,
  disk: Disk,
  event: ReleaseEvent,
  bank: Bank = 'sha256',
): Promise<ReleaseEvent[]> {
  const { value } = present((await tpm.readPcrs({ bank, indices: [releasePcr] }))[0])
  const stored = await readLog(disk)
  // The log is written before the PCR is extended, so a crash between the two leaves it one event ahead.
  const candidates = [[], stored, stored.slice(0, -1), [event]]
  const explained = candidates.find((log) => equalBytes(replay(bank, releaseHistory(bank, log)), value))
  const measured = explained ?? stored
  const last = measured.at(-1)
  const logged = last !== undefined && equalBytes(releaseEventData(last), releaseEventData(event))
  const log = logged ? measured : [...measured, event]
  if (log !== stored) await writeLog(disk, log)
  // A value that no log explains may be another release's approved one, and this release must not pass for that.
  if (!logged || !explained) await tpm.extendPcr(releasePcr, releaseEventData(event))
  return log
}

/** Reads to the end, because the kernel's logs report a size of zero. */
export async function readAtMost(path: string, maxBytes: number, what: string): Promise<Uint8Array> {
  let bytes: Buffer
  try {
    bytes = Buffer.concat(await createReadStream(path, { end: maxBytes }).toArray())
  } catch (error) {
    const Failure = systemCodeOf(error) === 'ENOENT' ? NotFoundError : StrewError
    throw new Failure(`cannot read ${what}: ${messageOf(error)}`)
  }
  if (bytes.length > maxBytes) throw new InvalidError(`${what}, ${path}, is longer than ${maxBytes} bytes`)
  return bytes
}

export interface EvidenceSources {
  releaseLog: readonly ReleaseEvent[]
  /** Usually /sys/kernel/security/tpm0/binary_bios_measurements. */
  bootLogPath?: string | undefined
  /** Usually /sys/kernel/security/ima/binary_runtime_measurements. It is read only when PCR 10 is quoted. */
  imaListPath?: string | undefined
}

export async function gatherEvidence(
  tpm: Tpm,
  qualifyingData: Uint8Array,
  selection: PcrSelection,
  { releaseLog, bootLogPath, imaListPath }: EvidenceSources,
): Promise<Evidence> {
  const evidence: Evidence = { quote: await tpm.quote(qualifyingData, selection), releaseLog: [...releaseLog] }
  if (bootLogPath) evidence.bootLog = await readAtMost(bootLogPath, maxBootLogBytes, 'the boot log')
  // The kernel lists an entry before it extends the PCR, so a list read after the quote holds all that was quoted.
  if (imaListPath && selection.indices.includes(imaPcr)) {
    evidence.imaList = await readAtMost(imaListPath, maxImaListBytes, 'the IMA list')
  }
  return evidence
}
