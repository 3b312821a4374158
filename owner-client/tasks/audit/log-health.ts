import { equalBytes } from '../../../crypto/bytes.ts'
import { type ErrorKind, kindOf, messageOf, type StrewError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { call, type ReplyOf } from '../../../network/rpc.ts'
import { ForkError } from '../../../protocol/log/forks.ts'
import { logMethods } from '../../../protocol/log/protocol.ts'
import { isAhead, majorityOf, type VaultState } from '../../../protocol/log/state.ts'
import { gather, nameOf } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'
import type { Health } from './health.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'naming'>

export interface LogStatus {
  /** Why the log could not be read. The rest of the status then goes by this device's copy of it. */
  failure: { kind: ErrorKind; message: string } | null
  forked: boolean
  /** Key servers that lack the last entry even after they were told of it or may have forgotten a vote, and those that hold another. */
  lagging: PeerId[]
  diverged: PeerId[]
}

export interface LogHealth {
  health: Health
  status: LogStatus
  /** The key servers that told where their log ends, and those of them whose log ends as it should. */
  answering: PeerId[]
  inStep: PeerId[]
  warnings: string[]
}

/** The errors of a read of the log that a status reports, rather than fails with. */
export const isLogFailure = (error: unknown): error is StrewError =>
  ['unavailable', 'damaged', 'conflict'].includes(kindOf(error))

/** The log's part of a vault's status. `unread` is the error of the read which led to `state`, if it failed. */
export async function logHealth(
  vault: Parts,
  state: VaultState,
  unread: StrewError | undefined,
  signal?: AbortSignal,
): Promise<LogHealth> {
  const { session, log } = vault
  const { servers } = state.committee
  const { seq } = state.head
  const heads = new Map<PeerId, ReplyOf<typeof logMethods.head>>()
  const ask = (some: readonly PeerId[]) =>
    gather(some, async (server) => {
      heads.set(server, await call(session, server, logMethods.head, { vault: vault.id, seq }, { signal }))
    })
  const where = (test: (head: ReplyOf<typeof logMethods.head>) => unknown) =>
    [...heads].flatMap(([server, head]) => (test(head) ? server : []))
  const behind = () => where((head) => head.seq < seq)
  await ask(servers)
  // A server that has only not heard of the last entries yet is not at fault.
  if (!unread && behind().length > 0) await log.tellAll(behind()).then(() => ask(behind()))
  signal?.throwIfAborted()

  const diverged = where((head) => {
    const own = session.ledger.hashAt(vault.id, Math.min(seq, head.seq))
    return own && head.hash && !equalBytes(own, head.hash)
  })
  // A read returns on a majority's word, and the proof of a fork may lie with the rest.
  const { failures } = await gather(unread ? [] : diverged, (server) => log.consult(server, { signal }))
  const failure = unread ?? failures.map(({ error }) => error).find((error) => error instanceof ForkError)
  const restored = where((head) => head.unsure || head.later)
  const lagging = [...new Set([...behind(), ...restored])].filter((server) => !diverged.includes(server))
  const inStep = [...heads.keys()].filter((server) => !lagging.includes(server) && !diverged.includes(server))
  const isReadable = !failure && heads.size - diverged.length >= majorityOf(servers)
  const dated = new Date(state.head.timeMs).toISOString()
  const replace = (server: PeerId) => `strew vault reshare ${vault.naming.argument} --replace ${server}`
  const named = (server: PeerId) => `The key server ${nameOf(session.directory, server)}`
  return {
    health: !isReadable ? 'unreadable' : inStep.length < servers.length ? 'degraded' : 'healthy',
    status: {
      failure: failure ? { kind: failure.kind, message: failure.message } : null,
      forked: failure instanceof ForkError,
      lagging,
      diverged,
    },
    answering: [...heads.keys()],
    inStep,
    warnings: [
      ...(failure ? [`The vault's log cannot be read: ${messageOf(failure)}`] : []),
      ...(failure instanceof ForkError ? [] : diverged).map(
        (server) => `${named(server)} holds another log than this device. To replace it: ${replace(server)}`,
      ),
      ...(failure ? [] : lagging).map((server) =>
        restored.includes(server)
          ? `${named(server)} came back from a backup, and has no vote until more of the others answer it.`
          : `${named(server)} does not catch up with the log, and its own log may say why. To replace it: ${replace(server)}`,
      ),
      ...(isAhead(state, session.clock.now())
        ? [`A clock was wrong, or this one is: the log is dated ${dated}. No old version expires before then.`]
        : []),
    ],
  }
}
