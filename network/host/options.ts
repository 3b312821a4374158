// What a host is started with, and what it gives back.
import type { EventEmitter } from 'node:events'
import type { Libp2pOptions } from 'libp2p'
import type { Evidence } from '../../crypto/attestation/evidence.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import type { Signed, SigningKey } from '../../crypto/signature.ts'
import type { Clock } from '../../platform/clock.ts'
import type { Disk } from '../../platform/disk.ts'
import type { ClientPapers } from '../membership/admission.ts'
import type { NetworkCard } from '../membership/network-card.ts'
import type { Policy } from '../membership/policy.ts'
import type { Network } from '../surroundings.ts'
import type { Caller } from '../transport.ts'
import type { Announced } from './discovery/announcement.ts'

/** A TPM that the authority has certified. */
export interface Attester {
  certificate: Signed
  /** A quote of `policy.selection` over 32 bytes, with its logs. The host waits for one call at a time. */
  evidence(qualifyingData: Uint8Array, policy: Policy): Promise<Evidence>
}

export type Credentials =
  | ({ kind: 'peer' } & Attester)
  /** `attester` is for a policy with `clients: attested`. Its certificate names the device and has no roles. */
  | ({ kind: 'client'; attester?: Attester } & ClientPapers)
  /** `token` is the invitation's field of that name: its voucher. */
  | { kind: 'guest'; token: Signed }
  /** `pass` comes from `makeGuestPass`. */
  | { kind: 'guest'; pass: Signed }

export type Transports = NonNullable<Libp2pOptions['transports']>

export interface HostOptions {
  /** The key behind the peer ID: a peer's identity, a client's device key, or for a guest any fresh key. */
  identity: SigningKey
  credentials: Credentials
  network: NetworkCard
  /** Used if it is newer than the one on the disk. With neither, starting waits until a peer has supplied one. */
  policy?: Signed
  /** Holds `network.db`: the policy, the address book and provider records. Without a disk they stay in memory. */
  disk?: Disk
  clock: Clock
  random: Random
  /** Multiaddrs for a peer to listen on, such as `/ip4/0.0.0.0/tcp/4001`. Clients and guests never listen. */
  listen?: readonly string[]
  /** What to tell others in place of the addresses listened on: a DNS name, or a forwarded port. */
  announceAddresses?: readonly string[]
  /** For a peer that others cannot dial. It stays connected to a few peers, and they carry circuits to it. */
  behindNat?: boolean
  /**
   * Whether to take, just now, a certificate that has run out. Its holder's quote and the policy count as ever, and
   * only the calls of a read pass to or from it.
   */
  acceptsExpired?: () => boolean
  /** TCP by default. */
  transports?: Transports
}

export interface Accepted {
  id: PeerId
  kind: Caller['kind']
  /** The name in its certificate and the approved state that it quoted, where it showed a quote. */
  name: string | undefined
  state: string | undefined
}

export interface Refused {
  id: PeerId
  name: string | undefined
  reason: string
}

export interface HostEvents {
  /** A handshake succeeded. A later challenge is reported only if it shows another state. */
  accepted: [Accepted]
  /** This host refused another, in a handshake or on a later challenge. */
  refused: [Refused]
  /** Another host refused this one. */
  refusedBy: [Refused]
  policy: [Policy, Signed]
}

export interface Host extends Network {
  readonly events: EventEmitter<HostEvents>
  /** Where others reach this peer. Each ends in `/p2p/PEER`. */
  addresses(): string[]
  policy(): Policy
  signedPolicy(): Signed
  /** Keeps and spreads a policy if it is newer, and says whether it was. DeniedError if another authority signed it. */
  adoptPolicy(signed: Signed): boolean
  /** Sets the free space in this peer's announcement. A storage peer counts as full until it has announced some. */
  announce(freeBytes: number, usedBytes?: number): void
  /** Shows this certificate from now on. DeniedError unless the authority signed it for this host. */
  renewCertificate(certificate: Signed): void
  /**
   * Resolves once a peer has looked for its neighbours and handed them its announcement, with how many took it.
   * The first peer of a network gets 0. A peer joins by itself as it starts, and again whenever it is alone.
   */
  joined(): Promise<number>
  /** The newest of each peer in the address book. */
  announcements(): Announced[]
  /** The open connections, by who is at the other end. */
  connections(): Caller[]
  /** How many streams are open on those connections. */
  streamCount(): number
  stop(): Promise<void>
}
