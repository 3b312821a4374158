import type { PeerId } from '../../crypto/ids.ts'
import { call } from '../../network/rpc.ts'
import { holdersOf as holdersIn } from '../../protocol/audit/roll-call.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { type Failure, gather } from '../../protocol/quorum.ts'
import type { OpenVault } from '../open-vault.ts'

type Parts = Pick<OpenVault, 'session' | 'log'>

export const holdersOf = ({ log }: Parts) => holdersIn(log.state, log.placements())

/**
 * Makes the log's last entry take effect: a majority of the key servers has it, and then the storage peers read it.
 * Returns the peers that could not be told. They serve from no view over 30 s old, so it reaches them by then.
 */
export async function announce(vault: Parts, formerHolders: Iterable<PeerId> = []): Promise<Failure[]> {
  await vault.log.publish()
  const peers = [...new Set([...holdersOf(vault), ...formerHolders])]
  const address = addressOf(vault.log.state)
  return (await gather(peers, (peer) => call(vault.session, peer, pieceMethods.refresh, address))).failures
}
