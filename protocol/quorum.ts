import * as z from 'zod'
import {
  DamagedError,
  DeniedError,
  InvalidError,
  kindOf,
  messageOf,
  type StrewError,
  UnavailableError,
} from '../crypto/errors.ts'
import { type PeerId, peerIdSchema } from '../crypto/ids.ts'
import type { Directory } from '../network/directory.ts'
import { RefusedPeerError } from '../network/rpc.ts'
import { maxN } from './limits.ts'

export interface Failure {
  peer: PeerId
  error: unknown
}

const maxReasonLength = 200

/** Failures as they stand in an answer to another host. */
export const blameSchema = z.array(z.object({ peer: peerIdSchema, reason: z.string().max(maxReasonLength) })).max(maxN)
export type Blame = z.infer<typeof blameSchema>

export const blameOf = (failures: readonly Failure[]): Blame =>
  failures.map(({ peer, error }) => ({ peer, reason: messageOf(error).slice(0, maxReasonLength) }))

export interface Gathered<T> {
  replies: { peer: PeerId; value: T }[]
  failures: Failure[]
}

/**
 * Asks all the peers at once. Returns as soon as `enough` holds, or when every one has answered or failed.
 * The calls that are still out run on to their own time limits.
 */
export function gather<T>(
  peers: readonly PeerId[],
  ask: (peer: PeerId, position: number) => Promise<T>,
  enough: (replies: readonly { peer: PeerId; value: T }[]) => boolean = () => false,
): Promise<Gathered<T>> {
  const { promise, resolve, reject } = Promise.withResolvers<Gathered<T>>()
  const replies: Gathered<T>['replies'] = []
  const failures: Failure[] = []
  let done = false
  const check = () => {
    if (done || (replies.length + failures.length < peers.length && !enough(replies))) return
    done = true
    resolve({ replies: [...replies], failures: [...failures] })
  }
  for (const [position, peer] of peers.entries()) {
    ask(peer, position)
      .then(
        (value) => replies.push({ peer, value }),
        (error: unknown) => failures.push({ peer, error }),
      )
      .then(check)
      .catch(reject)
  }
  if (peers.length === 0) check()
  return promise
}

export function nameOf(directory: Directory, peer: PeerId): string {
  return directory.known(peer)?.name ?? peer
}

function verdict(error: unknown): string {
  if (error instanceof RefusedPeerError) return 'refused'
  const words: Record<string, string> = { unavailable: 'unreachable', denied: 'denied', damaged: 'wrong' }
  return words[kindOf(error)] ?? 'failed'
}

/** Too few peers took part. `failures` says why each of the others did not. */
class QuorumError extends UnavailableError {
  override name = 'QuorumError'
  readonly failures: readonly Failure[]

  constructor(message: string, failures: readonly Failure[]) {
    super(message)
    this.failures = failures
  }
}

export interface Shortfall {
  /** Such as "key servers needed gave a share". */
  wanted: string
  needed: number
  reached: number
  failures: readonly Failure[]
}

export function describeFailures(directory: Directory, failures: readonly Failure[]): string[] {
  const names = failures.map(({ peer }) => nameOf(directory, peer))
  const width = Math.max(0, ...names.map((name) => name.length))
  return failures.map(({ error }, i) => `  ${names[i]?.padEnd(width)}  ${verdict(error)}: ${messageOf(error)}`).sort()
}

/** The error for a quorum that was missed. Where the peers that answered agree on a refusal, that is the error. */
export function shortfall(directory: Directory, { wanted, needed, reached, failures }: Shortfall): StrewError {
  const ofKind = (kind: string) => failures.filter(({ error }) => kindOf(error) === kind)
  const decisive = (some: readonly Failure[]) => some.length > reached && reached + some.length >= needed
  if (decisive(ofKind('denied'))) return new DeniedError(messageOf(ofKind('denied')[0]?.error))
  if (decisive(ofKind('invalid'))) return new InvalidError(messageOf(ofKind('invalid')[0]?.error))
  const lines = [`${reached} of the ${needed} ${wanted}`, ...describeFailures(directory, failures)]
  if (ofKind('damaged').length > 0 && reached + ofKind('damaged').length >= needed)
    return new DamagedError(lines.join('\n'))
  return new QuorumError(
    [...lines, 'Run `strew peers` to see them, and try again when more are back.'].join('\n'),
    failures,
  )
}
