import { errorOfKind, kindOf, messageOf, StrewError } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { maxViewAgeMs } from '../../network/limits.ts'
import { barRecord } from '../../network/log/entry.ts'
import { logMethods, userTopic } from '../../network/log/protocol.ts'
import { isBarred, roleOfUser } from '../../network/log/state.ts'
import { describeFailures, type Failure } from '../../network/quorum.ts'
import { call } from '../../network/rpc.ts'
import { Budget } from '../../network/turns.ts'
import { announce } from '../announce.ts'
import type { Client } from '../client.ts'
import type { OpenVault } from '../open-vault.ts'
import type { Session } from '../session.ts'
import { canvass } from './canvass.ts'

const vaultsBarredAtOnce = 8

/** Waits for every key server, since a vault that is missed stays open to the barred devices. */
async function everyVault(session: Session): Promise<{ vaults: Map<VaultId, PeerId[]>; silent: Failure[] }> {
  const { user } = session.device
  const named = await session.directory.providers(userTopic(user)).catch((): PeerId[] => [])
  const { replies, failures } = await canvass(session, {
    subject: user,
    also: named,
    ask: (server) => call(session, server, logMethods.vaults, {}),
  })
  const vaults = new Map<VaultId, PeerId[]>(session.ledger.vaults().map((id) => [id, []]))
  for (const { peer, value } of replies)
    for (const id of value.vaults) vaults.set(id, [...(vaults.get(id) ?? []), peer])
  return { vaults, silent: failures.filter(({ peer }) => named.includes(peer)) }
}

/** Returns the storage peers that could not be told, or undefined if the vault is no longer the user's to enter. */
async function barIn(vault: OpenVault, bar: Signed): Promise<Failure[] | undefined> {
  const { user, generation } = barRecord.peek(bar)
  const isLeft = () => vault.state.removal?.purged || !roleOfUser(vault.state, user)
  try {
    await vault.log.sync()
    if (isLeft()) return undefined
    await vault.log.append((state) => {
      vault.require('bar devices', 'owner', 'writer', 'reader')
      const isDone = isBarred(state, { ...vault.session.device, generation: generation - 1 })
      return isDone ? undefined : { actions: [{ type: 'bar', bar }] }
    })
  } catch (error) {
    // A server that lags may list a vault which the user has been put out of. A later bar is another matter.
    if (kindOf(error) === 'denied' && !messageOf(error).includes('barred')) return undefined
    throw error
  }
  return announce(vault)
}

/**
 * Logs the bar in every vault that the user owns or is a member of, removed ones too, which closes their epochs.
 * Returns those vaults. If any was missed it throws, after doing all the others.
 */
export async function barInEveryVault(client: Client, bar: Signed): Promise<VaultId[]> {
  const { session } = client
  const { vaults, silent } = await everyVault(session)
  const barred: VaultId[] = []
  const missed: { name: string; error: StrewError }[] = []
  const untold = new Map<PeerId, Failure>()
  const visit = async (id: VaultId, hints: PeerId[]) => {
    const { open } = client.byId(id)
    open.log.hints = hints
    try {
      const failures = await barIn(open, bar)
      if (failures) barred.push(id)
      for (const failure of failures ?? []) untold.set(failure.peer, failure)
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
      if (!session.ledger.state(id)?.removal?.purged) missed.push({ name: open.name, error })
    }
  }
  const budget = new Budget(vaultsBarredAtOnce)
  await Promise.all([...vaults].map(([id, hints]) => budget.run(1, () => visit(id, hints))))

  const warnOf = (failures: Failure[], what: string) => {
    if (failures.length > 0)
      session.warn({ message: [what, ...describeFailures(session.directory, failures)].join('\n') })
  }
  warnOf([...untold.values()], `these storage peers will know of the bar within ${maxViewAgeMs / 1000} s if they run`)
  warnOf(silent, 'these key servers did not answer. If they alone keep a vault of yours, bar again once they are back')
  if (!missed[0]) return barred.sort()
  const lines = [
    `your other devices are barred in ${barred.length} of your vaults, and not yet in ${missed.length}:`,
    ...missed.flatMap(({ name, error }) => `vault ${name}: ${error.message}`.split('\n')).map((line) => `  ${line}`),
    'This device is set up. Run the same command again, in the same home, to finish.',
  ]
  throw errorOfKind(missed[0].error.kind, lines.join('\n'))
}
