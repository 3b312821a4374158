import {
  ConflictError,
  DeniedError,
  messageOf,
  NotFoundError,
  StrewError,
  UnavailableError,
} from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { KnownPeer } from '../../../network/directory.ts'
import { alive, call } from '../../../network/rpc.ts'
import { makeDelegation } from '../../../protocol/audit/delegation.ts'
import { wakeAuditor } from '../../../protocol/audit/protocol.ts'
import type { Delegation } from '../../../protocol/log/entry.ts'
import { rankPeers } from '../../../protocol/placement.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'rights' | 'replica'>

const maxAuditorsTried = 3

/** The call takes a handshake, in which each side refuses the other's certificate if it is expired or revoked. */
async function delegationTo(vault: Parts, auditor: KnownPeer, signal?: AbortSignal): Promise<Delegation> {
  await call(vault.session, auditor.id, alive, {}, { signal })
  return makeDelegation(vault.session, vault.id, auditor)
}

/** A delegation to the best-ranked auditor that answers, if any does. */
export async function firstDelegation(vault: Parts, signal?: AbortSignal): Promise<Delegation | undefined> {
  const ready = (await vault.session.directory.ready('auditor', 1, signal)).filter(
    ({ format }) => format >= vault.log.state.format,
  )
  for (const auditor of rankPeers(ready, vault.id).slice(0, maxAuditorsTried)) {
    try {
      return await delegationTo(vault, auditor, signal)
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
    }
  }
  return undefined
}

async function namedDelegation(vault: Parts, name: string, signal?: AbortSignal): Promise<Delegation> {
  const auditors = (await vault.session.directory.survey(signal)).filter(({ roles }) => roles.includes('auditor'))
  const auditor = auditors.find((peer) => peer.id === name || peer.name === name)
  if (!auditor) throw new NotFoundError(`there is no auditor "${name}". Run \`strew peers\` to see them.`)
  if (auditor.state === 'refused') throw new DeniedError(`${auditor.name} is refused: ${auditor.reason}`)
  if (auditor.format < vault.log.state.format)
    throw new ConflictError(`${auditor.name} runs an older release, which cannot read this vault's log`)
  return delegationTo(vault, auditor, signal).catch((error: unknown) => {
    throw error instanceof UnavailableError
      ? new UnavailableError(`${auditor.name} does not answer: ${messageOf(error)}`)
      : error
  })
}

async function appoint(vault: Parts, auditor: Delegation | undefined, signal?: AbortSignal): Promise<void> {
  const { log, session } = vault
  await log.append(
    (state) =>
      auditor || state.auditor || state.healing?.wantsAuditor
        ? { actions: [{ type: 'delegate', auditor }] }
        : undefined,
    signal,
  )
  await log.publish()
  await wakeAuditor(session, vault.log.state, signal)
}

/** Hands audits and repair to the auditor with this name or ID, or to any that is ready, under a new audit key. */
export async function delegateAudits(
  vault: Parts,
  { auditor, signal }: { auditor?: string | undefined; signal?: AbortSignal | undefined } = {},
): Promise<PeerId> {
  await vault.replica.sync()
  vault.rights.require('choose the auditor', 'owner')
  const delegation = await (auditor ? namedDelegation(vault, auditor, signal) : firstDelegation(vault, signal))
  if (!delegation) throw new UnavailableError('no auditor is ready. Run `strew peers` to see them.')
  await appoint(vault, delegation, signal)
  return delegation.peer
}

export async function dismissAuditor(vault: Parts, { signal }: { signal?: AbortSignal | undefined } = {}) {
  await vault.replica.sync()
  vault.rights.require('choose the auditor', 'owner')
  await appoint(vault, undefined, signal)
}
