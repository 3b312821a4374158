// The authority's look at its peers. It comes as a guest, so it needs neither `authority serve` nor its own key.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { kindOf, messageOf, StrewError, systemCodeOf } from '../crypto/errors.ts'
import type { PeerId } from '../crypto/ids.ts'
import { systemRandom } from '../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../crypto/record.ts'
import { type Signed, SigningKey, signedSchema } from '../crypto/signature.ts'
import { bootstrapAmong } from '../network/authority/authority.ts'
import type { EnrolledPeer, Registry } from '../network/authority/registry.ts'
import type { Announced } from '../network/host/discovery/announcement.ts'
import type { Host } from '../network/host/options.ts'
import { makeGuestToken, openInvitationVoucher } from '../network/membership/invitation.ts'
import { alive, call, type Line, RefusedPeerError } from '../network/rpc.ts'
import { systemClock } from '../platform/clock.ts'
import { replaceFile, systemDisk } from '../platform/disk.ts'
import { forEach } from '../platform/turns.ts'

const guestTokenFile = 'guest-token'
const checkWithinMs = 5000
const checkedAtOnce = 64

/** Undefined unless the folder has a sound one of this authority's. */
export function storedGuestToken(folder: string, authorityKey: Uint8Array): Signed | undefined {
  try {
    const token = decodeRecord(signedSchema, readFileSync(join(folder, guestTokenFile)), 'the guest token')
    openInvitationVoucher(token, authorityKey)
    return token
  } catch (error) {
    if (error instanceof StrewError || systemCodeOf(error)) return undefined
    throw error
  }
}

/** The folder's token, or a new one, which is kept if the disk allows: a full one must not stop a revocation. */
export async function keepGuestToken(folder: string, key: SigningKey): Promise<Signed> {
  const stored = storedGuestToken(folder, key.publicKey)
  if (stored) return stored
  const token = makeGuestToken(key, systemRandom)
  await replaceFile(systemDisk(folder), guestTokenFile, encodeRecord(token)).catch((error: unknown) => {
    if (!systemCodeOf(error)) throw error
  })
  return token
}

/** `up`: it has just proved its state in a handshake. `refused`: it answered, and one side did not accept the other. */
export interface Presence {
  status: 'up' | 'down' | 'refused'
  reason: string | null
}

export interface Guest {
  token: Signed
  /** The key that the peers are to know the guest by. By default a throwaway one. */
  identity?: SigningKey
  signal?: AbortSignal
}

export class Census {
  readonly line: Line
  readonly #host: Host
  readonly #accepted = new Set<PeerId>()

  private constructor(host: Host) {
    this.#host = host
    this.line = { transport: host.transport, directory: host.directory, clock: systemClock }
    host.events.on('accepted', ({ id }) => this.#accepted.add(id))
  }

  /** UnavailableError or DeniedError if no peer answers. */
  static async open(registry: Registry, { token, identity, signal }: Guest): Promise<Census> {
    const [{ fetchPolicy }, { startHost }] = await Promise.all([
      import('../network/host/policy/fetch-policy.ts'),
      import('../network/host/host.ts'),
    ])
    const peers = registry.peers()
    const around = { clock: systemClock, random: systemRandom }
    const card = { authorityKey: registry.keys().publicKey, policyNumber: 0 }
    // The peers' policy and not the folder's, which a handshake would hand to them even if the folder is a stale backup.
    const { signed: policy } = await fetchPolicy({
      ...{ ...around, signal },
      network: { ...card, bootstrap: bootstrapAmong(peers, systemRandom) },
    })
    const bootstrap = peers.flatMap(({ id, addresses }) => addresses.map((address) => `${address}/p2p/${id}`))
    const host = await startHost({
      ...{ ...around, policy, network: { ...card, bootstrap } },
      identity: identity ?? new SigningKey(systemRandom(32)),
      credentials: { kind: 'guest', token },
    })
    return new Census(host)
  }

  /** Only a handshake counts. What other peers say of one may be days old. */
  async check(peer: PeerId, signal?: AbortSignal): Promise<Presence> {
    const failure = await call(this.line, peer, alive, {}, { timeoutMs: checkWithinMs, signal }).then(
      () => undefined,
      (error: unknown) => error,
    )
    if (this.#accepted.has(peer)) return { status: 'up', reason: null }
    const isRefused = failure instanceof RefusedPeerError || kindOf(failure) === 'denied'
    return { status: isRefused ? 'refused' : 'down', reason: messageOf(failure) }
  }

  async checkAll(peers: readonly EnrolledPeer[], signal?: AbortSignal): Promise<Map<PeerId, Presence>> {
    const found = new Map<PeerId, Presence>()
    await forEach(peers, checkedAtOnce, async ({ id }) => void found.set(id, await this.check(id, signal)))
    return found
  }

  /** The newest of each peer that was met. For one that was checked in vain, the last that its neighbours heard. */
  announcements(): Map<PeerId, Announced> {
    return new Map(this.#host.announcements().map((announced) => [announced.id, announced]))
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#host.stop()
  }
}
