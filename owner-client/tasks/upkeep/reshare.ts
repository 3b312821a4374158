import { InvalidError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import { maxKeyServers } from '../../../protocol/limits.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { latestEpochNumber, type VaultState } from '../../../protocol/log/state.ts'
import { flawIn } from '../../../protocol/log/vault-rules.ts'
import { nameOf } from '../../../protocol/quorum.ts'
import type { OpenVault } from '../../open-vault.ts'
import { dealToKeyServers } from '../../parts/keys/deal.ts'
import { announce } from '../announce.ts'
import { type Approval, approverOf } from './approval.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'rights' | 'epochs' | 'replica'>

/** With the recovery code the old shares are erased at once, and otherwise after the safety delay. */
export interface ReshareOptions extends Approval {
  /** Key servers to give up, by peer ID or name. One that does not answer is replaced in any case. */
  replace?: readonly string[] | undefined
  threshold?: { t: number; m: number } | undefined
}

/** Deals a fresh threshold key to the servers of that state that answer, and to others that its order allows. */
export async function dealAfter(
  vault: Parts,
  { committee: old, healing }: VaultState,
  { replace = [], threshold }: ReshareOptions,
) {
  const { session } = vault
  const { t, m } = threshold ?? { t: old.commitments.length, m: old.servers.length }
  const inRange = Number.isInteger(t) && Number.isInteger(m) && m <= maxKeyServers
  const flaw = inRange ? flawIn(vault.log.state.settings, t, m) : `a vault has at most ${maxKeyServers} key servers`
  if (flaw) throw new InvalidError(flaw)

  // Servers may have joined or failed since this device last looked.
  await session.directory.survey()
  const avoid = replace.map((given) => {
    const server = old.servers.find((id) => id === given || nameOf(session.directory, id) === given)
    if (server) return server
    const names = old.servers.map((id) => nameOf(session.directory, id)).join(', ')
    throw new InvalidError(`${JSON.stringify(given)} is not one of the vault's key servers, which are ${names}`)
  })
  const order = healing?.order
  const only = order?.heal === 'listed' ? [...old.servers, ...order.successors] : undefined
  const target = () => addressOf(vault.log.state)
  const { format } = vault.log.state
  return (await dealToKeyServers(session, { count: m, threshold: t, prefer: old.servers, only, avoid, format, target }))
    .committee
}

/**
 * Deals a fresh threshold key and opens an epoch under it. One entry makes the change, and it is written only when
 * every new server has its share and the log, so a crash at any step leaves the old servers in charge, or the new.
 */
export async function reshare(vault: Parts, options: ReshareOptions): Promise<PeerId[]> {
  const before = await vault.replica.sync()
  vault.rights.require('change key servers', 'owner')
  const approver = await approverOf(vault, options)
  const committee = await dealAfter(vault, before, options)
  await vault.epochs.alone(async () => {
    for (let logged = false; !logged; ) {
      const state = await vault.log.sync()
      const { action } = await vault.epochs.prepare(state, committee)
      const isNext = (now: typeof state) => latestEpochNumber(now) === latestEpochNumber(state)
      logged =
        (await vault.log.append((now) => (isNext(now) ? { actions: [action], approver } : undefined))) !== undefined
    }
  })
  await vault.log.tellAll([...before.committee.servers, ...committee.servers])
  await announce(vault)
  return committee.servers
}
