import type { PeerId } from '../crypto/ids.ts'
import type { Role } from './transport.ts'

/** A peer whose certificate is valid under the current policy. */
export interface KnownPeer {
  id: PeerId
  name: string
  roles: readonly Role[]
  zone: string
  encryptionKey: Uint8Array
  /** What a storage peer last announced. */
  freeBytes: number
  /** Undefined for a release that does not say. */
  usedBytes?: number | undefined
  release?: string | undefined
  /** The newest format of a vault that it speaks. */
  format: number
  /** When the certificate in its last announcement runs out. Absent for a peer that is revoked. */
  expiresAtMs?: number
  /** When that certificate was issued, if it says. */
  certifiedAtMs?: number
}

export interface PeerReport extends KnownPeer {
  state: 'ready' | 'full' | 'refused' | 'unreachable'
  reason: string | null
  revoked?: boolean
}

/** How a host finds peers. */
export interface Directory {
  /**
   * The peers of a role that are not known to be full, refused or unreachable. It answers from memory when it has
   * `wanted` of them. Otherwise it looks, tries the failed ones again, and returns what there is, which may be fewer.
   * In a large network they are a sample.
   */
  ready(role: Role, wanted: number, signal?: AbortSignal): Promise<KnownPeer[]>
  /** Looks for peers, shakes hands with each one and reports how that went. */
  survey(signal?: AbortSignal): Promise<PeerReport[]>
  /** What is known of a peer just now, with no traffic. */
  known(peer: PeerId): PeerReport | undefined
  /** Publishes, and keeps alive, a provider record that leads from `topic` to this peer. */
  provide(topic: string, signal?: AbortSignal): Promise<void>
  withdraw(topic: string): Promise<void>
  providers(topic: string, signal?: AbortSignal): Promise<PeerId[]>
}
