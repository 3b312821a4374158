import type { PeerId } from '../../crypto/ids.ts'
import type { SigningKey } from '../../crypto/signature.ts'
import type { Caller, Handler, Incoming, Role } from '../../network/transport.ts'
import type { VirtualDisk } from './disk.ts'
import type { Life } from './scheduler.ts'

/** A call as the checks and the liars see it. */
export interface Call {
  from: Host
  to: Host
  /** Such as `log.accept`. */
  method: string
  request: Incoming
}

/** A machine: a peer, or a user's device. */
export interface Host {
  name: string
  id: PeerId
  role: Role | 'client'
  identity: SigningKey
  caller: Caller
  disk: VirtualDisk
  life: Life
  /** Starts its process. */
  boot(): Promise<void>
  handlers: Map<string, Handler>
  freeBytes: number
  usedBytes: number
  skewMs: number
  /** Its TPM's counter, which no backup takes back. */
  counter: number | undefined
  /** In a partition, hosts hear only those on their own side. */
  side: number
  /** Whether the checks may expect nothing of it: it lies, its disk rots, or it will be lost. */
  faulty: boolean
  /** Whether it has ever been off, or apart from others. */
  wasAway: boolean
  /** Changes the answers of its honest code. */
  lie?: ((call: Call, answer: Incoming) => Incoming) | undefined
  /** A second process with the same key and a disk of its own. It answers the hosts on side 1. */
  twin?: Host | undefined
}
