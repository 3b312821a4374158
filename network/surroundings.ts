import type { Random } from '../crypto/random.ts'
import type { SigningKey } from '../crypto/signature.ts'
import type { Clock } from '../platform/clock.ts'
import type { MonotonicCounter } from '../platform/counter.ts'
import type { Disk } from '../platform/disk.ts'
import type { Directory } from './directory.ts'
import type { Transport } from './transport.ts'

/** The policy's `audit.every`, `repair.grace`, `upload.lease`, `attest.every`, `shares.every` and `balance.rate`. */
export interface Timings {
  auditEveryMs: number
  repairGraceMs: number
  uploadLeaseMs: number
  attestEveryMs: number
  /** Absent from a policy that has never set it. */
  sharesEveryMs?: number | undefined
  /** Likewise. */
  balanceBytesPerSecond?: number | undefined
}

/** How often key servers renew their shares of each vault's key. */
export const sharesEveryMsOf = ({ sharesEveryMs = 30 * 86_400_000 }: Timings): number => sharesEveryMs

/** The traffic that each auditor may cause to even out the storage peers' fill. With 0 it causes none. */
export const balanceRateOf = ({ balanceBytesPerSecond = 4 * 2 ** 20 }: Timings): number => balanceBytesPerSecond

/** A host's view of the network. */
export interface Network {
  transport: Transport
  directory: Directory
  /** Those of the current policy. */
  timings(): Timings
}

/** All that a client or a peer touches outside its own memory. */
export interface Surroundings extends Network {
  identity: SigningKey
  clock: Clock
  random: Random
  disk: Disk
  /** Set for a client that may add nothing to any log. It is the reason. */
  readOnly?: string | undefined
}

/** Values in an operator's log: IDs, counts and reasons. Never a secret or a file name. */
export type Fields = Record<string, string | number | boolean | undefined>

export interface Journal {
  info(event: string, fields?: Fields): void
  warn(event: string, fields?: Fields): void
  /**
   * Says that something needs a human, or with no `text` that it no longer does. `key` tells the problem from others,
   * such as `full` or `heal/VAULT`. It may be called again and again: only a change is passed on. With `afterMs`
   * it counts only once it has lasted so long, also over restarts, and must be raised again then.
   */
  problem(key: string, text: string | undefined, afterMs?: number): void
  /** Adds to a counter, or sets a gauge, among the daemon's metrics. Names are Prometheus names without `strew_`. */
  count(name: string, by?: number): void
  gauge(name: string, value: number): void
}

/** What the daemon hands to each role that it serves. */
export interface PeerSurroundings extends Surroundings {
  /** The key that the TPM released. All that a role keeps secret on disk is encrypted under it. */
  diskKey: Uint8Array
  journal: Journal
  /** The most that a storage peer keeps. Without it, the disk is the limit. */
  capacityBytes: number | undefined
  /** Sets the space in this peer's signed announcement. With none free it is full. */
  announce(freeBytes: number, usedBytes: number): void
  /** The TPM's, which all of a peer's roles share. It still works while a role is stopping. */
  counter?: MonotonicCounter
  /** The network's authority. Without it, no caller is taken for the authority. */
  authorityKey?: Uint8Array
}

/** A role that is being served. */
export interface RunningRole {
  stop(): Promise<void>
}
