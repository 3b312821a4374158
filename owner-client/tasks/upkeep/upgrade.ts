import { ConflictError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { newestFormat } from '../../../crypto/record.ts'
import { alive, call } from '../../../network/rpc.ts'
import type { Action } from '../../../protocol/log/entry.ts'
import { Follower } from '../../../protocol/log/follower.ts'
import { Ledger } from '../../../protocol/log/ledger.ts'
import { gather, nameOf } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'
import { announce, holdersOf } from '../announce.ts'
import { type HealOptions, orderOf } from './standing-order.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'naming' | 'rights' | 'replica'>

export interface UpgradeOptions extends HealOptions {
  /** Only checks that the vault could be upgraded. */
  dryRun?: boolean | undefined
  signal?: AbortSignal | undefined
}

export interface UpgradeReport {
  /** The vault's format before, and after. */
  from: number
  format: number
}

async function refuseOlderPeers(vault: Parts, signal?: AbortSignal): Promise<void> {
  const { session, log, naming } = vault
  const { committee, auditor } = log.state
  const peers = [...new Set([...committee.servers, ...holdersOf(vault), ...(auditor ? [auditor.peer] : [])])]
  // The handshake brings each peer's own word on its release.
  const { failures } = await gather(peers, (peer) => call(session, peer, alive, {}, { signal }))
  signal?.throwIfAborted()
  const older = peers.filter((peer) => (session.directory.known(peer)?.format ?? 1) < newestFormat)
  if (older.length === 0) return
  const isAway = (peer: PeerId) => failures.some((failure) => failure.peer === peer)
  const why = (peer: PeerId) =>
    isAway(peer) ? 'does not answer, and is not known to be upgraded' : 'runs an older release'
  const lines = older.map((peer) => `  ${nameOf(session.directory, peer)} ${why(peer)}`).sort()
  const gone =
    ' Replace one that is gone for good with `strew repair`, `strew vault reshare` or `strew audit delegate`.'
  const next = `Upgrade Strew on those peers, and try again.${older.some(isAway) ? gone : ''}`
  throw new ConflictError([`"${naming.name}" stays in format ${log.state.format}:`, ...lines, next].join('\n'))
}

/** Format 1 keeps no note of a dismissal, so only the whole log tells it from a vault that never had an auditor. */
async function wantsAuditor({ id, session, log }: Parts, signal?: AbortSignal): Promise<boolean> {
  if (log.state.auditor) return true
  let wants = true
  using ledger = Ledger.temporary({
    keepsHistory: false,
    needsSecrets: false,
    onEntry({ body }) {
      for (const action of body.actions) if (action.type === 'delegate') wants = action.auditor !== undefined
    },
  })
  await new Follower(session, ledger, id).read(log.state.committee.servers, signal)
  return wants
}

/** Moves a vault to the newest format in one entry. No data moves, and there is no way back. */
export async function upgrade(vault: Parts, options: UpgradeOptions): Promise<UpgradeReport> {
  const { session, log, rights } = vault
  const { dryRun, signal, heal, successors } = options
  const { format: from } = await vault.replica.sync()
  rights.require('upgrade the vault', 'owner')
  const order = await orderOf(session.directory, options)
  if (from < newestFormat) await refuseOlderPeers(vault, signal)
  if (dryRun) return { from, format: newestFormat }
  const upgrading =
    from < newestFormat && ({ format: newestFormat, wantsAuditor: await wantsAuditor(vault, signal) } as const)
  await log.append(({ format }) => {
    const actions: Action[] = upgrading && format < newestFormat ? [{ type: 'upgrade', ...upgrading }] : []
    if (heal || successors) actions.push({ type: 'order', order })
    return actions.length > 0 ? { actions } : undefined
  }, signal)
  await announce(vault)
  return { from, format: newestFormat }
}
