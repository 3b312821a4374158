import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as z from 'zod'
import { DamagedError, NotFoundError, StrewError, systemCodeOf, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { decodeRecord, encodeRecord, NewerFormatError } from '../../crypto/record.ts'
import type { Signed } from '../../crypto/signature.ts'
import { type Disk, replaceFile, systemDisk } from '../../platform/disk.ts'
import { storedPolicy } from '../host/policy/policy-store.ts'
import { openPeerCertificate, type PeerCertificate } from '../membership/certificate.ts'
import { currentContact, openPolicy, type Policy } from '../membership/policy.ts'
import { lockFolder } from './folder-lock.ts'
import { type Contact, checkInSchema, contactSchema, grantSchema } from './messages.ts'

const enrolmentFile = 'enrolment'
const sealFile = 'seal'
const maxSkewMs = 3_600_000

const enrolmentSchema = z.object({ ...contactSchema.shape, ...grantSchema.shape, reported: checkInSchema })

/** What the authority gave this peer, and what it last heard from it. None of it is secret. */
export type Enrolment = z.infer<typeof enrolmentSchema>

export const certificateOf = ({ certificate, authorityKey }: Enrolment): PeerCertificate =>
  openPeerCertificate(certificate, authorityKey)

/** The authority may be off for a third of a certificate's life before anyone is warned, and a third after. */
export function scheduleOf(enrolment: Enrolment): { lifeMs: number; renewAtMs: number; warnAtMs: number } {
  const { issuedAtMs } = enrolment
  const lifeMs = certificateOf(enrolment).expiresAtMs - issuedAtMs
  return { lifeMs, renewAtMs: issuedAtMs + lifeMs / 3, warnAtMs: issuedAtMs + (2 * lifeMs) / 3 }
}

/** A certificate from the future was dated by a clock that was ahead, and would put off its own renewal. */
const isPostdated = ({ issuedAtMs }: Pick<Enrolment, 'issuedAtMs'>, nowMs: number) => issuedAtMs > nowMs + maxSkewMs

export function isRenewalDue(enrolment: Enrolment, nowMs: number): boolean {
  return nowMs >= scheduleOf(enrolment).renewAtMs || isPostdated(enrolment, nowMs)
}

/** An authority whose clock is behind would trade a good certificate for one that runs out sooner, or has already. */
export function checkRenewal(held: Enrolment, { issuedAtMs }: Pick<Enrolment, 'issuedAtMs'>, nowMs: number): void {
  if (issuedAtMs >= Math.min(held.issuedAtMs, nowMs) - maxSkewMs) return
  const shown = new Date(issuedAtMs).toISOString()
  throw new UnavailableError(
    `the authority's clock shows ${shown}, before this certificate was issued. Set that clock.`,
  )
}

/** The daemon's own files in a peer's folder. The roles keep theirs beside them. */
export class PeerFolder {
  readonly path: string
  #disk: Disk | undefined

  constructor(path: string) {
    this.path = path
  }

  /** Makes the folder, so commands that only look do not ask for it. */
  get disk(): Disk {
    this.#disk ??= systemDisk(this.path)
    return this.#disk
  }

  lock(): Disposable {
    return lockFolder(this.disk, `another Strew process is using ${this.path}. \`strew node status\` shows its pid.`)
  }

  #read(name: string): Uint8Array | undefined {
    try {
      return readFileSync(join(this.path, name))
    } catch (error) {
      if (systemCodeOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  seal(): Uint8Array | undefined {
    return this.#read(sealFile)
  }

  saveSeal(sealed: Uint8Array): Promise<void> {
    return replaceFile(this.disk, sealFile, sealed)
  }

  enrolment(): Enrolment {
    const bytes = this.#read(enrolmentFile)
    if (!bytes) throw new NotFoundError(`no peer is enrolled in ${this.path}. Run \`strew node enroll TOKEN\`.`)
    try {
      const enrolment = decodeRecord(enrolmentSchema, bytes, 'the enrolment')
      certificateOf(enrolment)
      openPolicy(enrolment.policy, enrolment.authorityKey)
      return enrolment
    } catch (error) {
      if (error instanceof NewerFormatError || !(error instanceof StrewError)) throw error
      const next = '`strew node enroll` with any token of the network, used or not, restores it and keeps the data.'
      throw new DamagedError(`${join(this.path, enrolmentFile)} is damaged: ${error.message}\n${next}`)
    }
  }

  /** Undefined where the enrolment is absent or damaged, both of which enrolling mends. */
  peerId(): PeerId | undefined {
    try {
      return certificateOf(this.enrolment()).peer
    } catch (error) {
      if (error instanceof NotFoundError || error instanceof DamagedError) return undefined
      throw error
    }
  }

  saveEnrolment(enrolment: Enrolment): Promise<void> {
    return replaceFile(this.disk, enrolmentFile, encodeRecord(enrolment))
  }

  /** Where the authority is, by the newest policy in this folder. */
  contact(enrolment: Enrolment): Contact {
    return currentContact(enrolment, this.policy(enrolment).policy)
  }

  /** The newest that this folder holds, from the authority or from peers. */
  policy({ authorityKey, policy: granted }: Enrolment): { policy: Policy; signed: Signed } {
    return newestPolicy(authorityKey, granted, storedPolicy(this.disk, authorityKey))
  }
}

export function newestPolicy(
  authorityKey: Uint8Array,
  first: Signed,
  ...others: (Signed | undefined)[]
): { policy: Policy; signed: Signed } {
  return [first, ...others.filter((signed) => signed !== undefined)]
    .map((signed) => ({ policy: openPolicy(signed, authorityKey), signed }))
    .reduce((newest, next) => (next.policy.number > newest.policy.number ? next : newest))
}
