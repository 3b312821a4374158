import { DeniedError, errorOfKind, StrewError } from '../../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../../crypto/ids.ts'
import type { Signed } from '../../../crypto/signature.ts'
import { Budget } from '../../../platform/turns.ts'
import { maxViewAgeMs } from '../../../protocol/limits.ts'
import { barRecord } from '../../../protocol/log/entry.ts'
import { isBarred, roleOfUser } from '../../../protocol/log/state.ts'
import { describeFailures, type Failure } from '../../../protocol/quorum.ts'
import type { Session } from '../../device/session.ts'
import type { OpenVault } from '../../open-vault.ts'
import { announce } from '../announce.ts'
import { listEveryVault, unaccountedFor } from './every-vault.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'naming' | 'rights' | 'replica'>

const vaultsBarredAtOnce = 8

/** Returns the storage peers that could not be told, or undefined if the user has no part in the vault any more. */
async function barIn(vault: Parts, bar: Signed): Promise<Failure[] | undefined> {
  const { user, generation } = barRecord.peek(bar)
  await vault.replica.distrustCheckpoint()
  const state = await vault.log.sync()
  if (state.removal?.purged || !roleOfUser(state, user)) return undefined
  await vault.log.append((current) => {
    vault.rights.require('bar devices', 'owner', 'writer', 'reader')
    const isDone = isBarred(current, { ...vault.session.device, generation: generation - 1 })
    return isDone ? undefined : { actions: [{ type: 'bar', bar }] }
  })
  return announce(vault)
}

/**
 * Logs the bar in every vault that the user owns or is a member of, removed ones too, which closes their epochs.
 * Returns those vaults. If any was missed it throws, after doing all the others.
 */
export async function barInEveryVault(session: Session, open: (id: VaultId) => Parts, bar: Signed): Promise<VaultId[]> {
  const listing = await listEveryVault(session)
  const barred: VaultId[] = []
  const errors = new Map<VaultId, StrewError>()
  const untold = new Map<PeerId, Failure>()
  const visit = async (id: VaultId, hints: PeerId[]) => {
    const vault = open(id)
    vault.log.hints = hints
    try {
      const failures = await barIn(vault, bar)
      if (failures) barred.push(id)
      for (const failure of failures ?? []) untold.set(failure.peer, failure)
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
      if (!session.ledger.state(id)?.removal?.purged) errors.set(id, error)
    }
  }
  const budget = new Budget(vaultsBarredAtOnce)
  await Promise.all([...listing.vaults].map(([id, hints]) => budget.run(1, () => visit(id, hints))))

  // This device, or a server that lagged, may remember a vault which the user has been put out of.
  const refusals = [...errors].filter(([, error]) => error instanceof DeniedError)
  const { vaults: stillListed } = refusals.length > 0 ? await listEveryVault(session) : listing
  for (const [id] of refusals) if (!stillListed.get(id)?.length) errors.delete(id)

  const describe = (what: string, failures: Failure[]) =>
    failures.length > 0 ? [what, ...describeFailures(session.directory, failures)] : []
  const unaccounted = errors.size > 0 ? [] : await unaccountedFor(session, listing)
  const silent = describe('these key servers did not answer, and may keep a vault that no other does:', listing.silent)
  const slow = describe(`these peers will know of the bar within ${maxViewAgeMs / 1000} s if they run:`, [
    ...untold.values(),
  ])
  const isDone = errors.size === 0 && unaccounted.length === 0
  for (const lines of [slow, isDone ? silent : []]) if (lines.length > 0) session.warn({ message: lines.join('\n') })
  if (isDone) return barred.sort()
  const missed = [
    ...[...errors].flatMap(([id, error]) => `vault ${open(id).naming.name}: ${error.message}`.split('\n')),
    ...describe('key servers that did not answer have kept a vault of yours that no other lists:', unaccounted),
  ]
  const lines = [
    `your other devices are barred in ${barred.length} of your vaults, but not in all:`,
    ...missed.map((line) => `  ${line}`),
    'This device is set up. Run the same command again, in the same home, to finish.',
  ]
  throw errorOfKind([...errors.values()][0]?.kind ?? 'unavailable', lines.join('\n'))
}
