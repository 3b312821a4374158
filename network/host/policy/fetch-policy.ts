import { DeniedError, type StrewError, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { type Signed, SigningKey } from '../../../crypto/signature.ts'
import type { Clock } from '../../../platform/clock.ts'
import type { NetworkCard } from '../../membership/network-card.ts'
import { greet, receive } from '../handshake/handshake.ts'
import { nonceBytes } from '../handshake/proofs.ts'
import { createNode } from '../libp2p/libp2p-node.ts'
import type { Transports } from '../options.ts'
import { dialFailure, RefusedHereError } from '../reasons.ts'
import { waitAtMost } from '../waiting.ts'
import { type HeldPolicy, PolicyStore } from './policy-store.ts'

/** Once one peer has answered, a frozen one is waited for only this long. */
const stragglerMs = 1000

export interface PolicyRequest {
  network: NetworkCard
  clock: Clock
  random: Random
  /** Handed to every peer that has an older one. */
  offer?: Signed | undefined
  transports?: Transports | undefined
  signal?: AbortSignal | undefined
}

export interface FetchedPolicy extends HeldPolicy {
  /** How many peers answered. Each now has `offer`, or a newer policy. */
  reached: number
  peers: PeerId[]
}

/**
 * The newest policy that the peers at `network.bootstrap` have. A policy carries the authority's signature, so the
 * handshake goes no further than the exchange of policies, and needs no papers. Throws if no peer answers.
 */
export async function fetchPolicy(request: PolicyRequest): Promise<FetchedPolicy> {
  const { network, clock, random, offer, transports, signal } = request
  const policies = new PolicyStore(network.authorityKey)
  if (offer) policies.adopt(offer)
  const reached = new Set<PeerId>()
  const answered = Promise.withResolvers<void>()
  const node = await createNode({
    identity: new SigningKey(random(32)),
    clock,
    transports,
    async attest({ wire, remote }) {
      await greet(wire, policies, random(nonceBytes), { kind: 'stranger' })
      // The peer turns a stranger away only after it has taken in the offer.
      await receive(wire, 'accept').catch((error: unknown) => {
        if (!(error instanceof RefusedHereError)) throw error
      })
      reached.add(remote)
      answered.resolve()
      throw new UnavailableError('only the policy was wanted')
    },
  })
  const done = new AbortController()
  const stopped = signal ? AbortSignal.any([signal, done.signal]) : done.signal
  const failures = new Map<string, StrewError>()
  const dials = Promise.all(
    network.bootstrap.map((address) =>
      node.dial(address, stopped).catch((error: unknown) => failures.set(address, dialFailure(error))),
    ),
  )
  await Promise.race([dials, answered.promise])
  await waitAtMost(clock, stragglerMs, dials)
  done.abort()
  await node.libp2p.stop()
  signal?.throwIfAborted()
  if (reached.size > 0 && policies.held) return { ...policies.held, reached: reached.size, peers: [...reached] }
  throw nobodyAnswered(failures)
}

/** DeniedError if every peer refused or was refused, and otherwise UnavailableError. */
export function nobodyAnswered(failures: ReadonlyMap<string, StrewError>): StrewError {
  if (failures.size === 0) return new UnavailableError('cannot reach the network: no address of a peer is known')
  const lines = [...failures].map(([where, { message }]) => `\n  ${where}  ${message}`).join('')
  return [...failures.values()].every(({ kind }) => kind === 'denied')
    ? new DeniedError(`no handshake with a peer succeeded${lines}`)
    : new UnavailableError(`cannot reach any peer of the network${lines}`)
}
