import type { PeerId } from '../crypto/ids.ts'
import type { Device } from './device.ts'

export const roles = ['storage', 'keyserver', 'auditor'] as const
export type Role = (typeof roles)[number]

/** Who sent a request, as the handshake proved it. */
export type Caller =
  | { kind: 'peer'; id: PeerId; roles: readonly Role[]; encryptionKey: Uint8Array }
  | { kind: 'client'; id: PeerId; device: Device; quotaBytes: number | undefined }
  /** The bearer of an invitation or of a public audit ticket, under a throwaway identity. */
  | { kind: 'guest'; id: PeerId }

export const isKeyServer = (caller: Caller): boolean => caller.kind === 'peer' && caller.roles.includes('keyserver')

export const maxHeadBytes = 12 * 2 ** 20
export const maxBodyBytes = 4 * 2 ** 20

/** `head` is a record. Bulk bytes travel in `body`, beside it, so that they are never copied into CBOR. */
export interface Outgoing {
  head: Uint8Array
  body: readonly Uint8Array[]
}

const handedOver = new WeakSet<ArrayBufferLike>()

/** Lets the transport free these parts of an answer once they are sent. Nobody else may hold their memory. */
export function handOver(parts: readonly Uint8Array[]): readonly Uint8Array[] {
  for (const { buffer, length } of parts) if (length === buffer.byteLength) handedOver.add(buffer)
  return parts
}

export const isHandedOver = (buffer: ArrayBufferLike) => handedOver.has(buffer)

/** `body` shares its memory with nothing, so the receiver may free it. */
export interface Incoming {
  head: Uint8Array
  body: Uint8Array
}

/** Never rejects: a failure is an answer too. `signal` aborts when the caller has gone. */
export type Handler = (request: Incoming, caller: Caller, signal: AbortSignal) => Promise<Outgoing>

/** Requests and answers between attested hosts. The service NAME is the libp2p protocol `/strew/NAME/1`. */
export interface Transport {
  readonly self: PeerId
  /**
   * Rejects with DeniedError when either side refuses the other's handshake, and with UnavailableError when the
   * peer cannot be reached. A call to `self` runs the local handler. Only `signal` bounds the wait.
   */
  call(peer: PeerId, service: string, request: Outgoing, signal: AbortSignal): Promise<Incoming>
  /** Returns a function that stops serving. */
  serve(service: string, handler: Handler): Promise<() => Promise<void>>
}
