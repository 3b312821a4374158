import { equalBytes } from '../crypto/bytes.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { examineShares } from '../protocol/audit/share-audit.ts'
import { fewestHolders } from '../protocol/log/heal-rules.ts'
import { vaultTopic } from '../protocol/log/protocol.ts'
import type { VaultState } from '../protocol/log/state.ts'
import type { Healing } from './healing/index.ts'
import { publicKeyOf } from './logged-keys.ts'
import type { Logs } from './logs.ts'
import type { ShareStore } from './share-store.ts'

interface Parts {
  logs: Logs
  shares: ShareStore
  healing: Pick<Healing, 'isLost'>
}

/**
 * Whether the present shares make every earlier one of the same key needless. That takes a proof from each server that
 * is not lost: two liars could else leave an honest one out, have the old shares erased, and then discard their own.
 * And servers that come back from backups have only the earlier, from which the key may have to be dealt again.
 */
async function areSuperseded(
  healing: Parts['healing'],
  place: PeerSurroundings,
  state: VaultState,
  signal: AbortSignal,
) {
  const { committee } = state
  const verdicts = await examineShares({ ...place, certificate: undefined }, state, signal)
  const unproved = committee.servers.filter((server) => verdicts.get(server)?.status !== 'sound')
  return committee.servers.length - unproved.length >= fewestHolders(committee) && unproved.every(healing.isLost)
}

/**
 * A share is the only way into its epochs, so it goes on the same evidence as a piece does. That is gathered at once,
 * since the servers that took over may be gone when a retained share's time is up. Asking for it also makes them fetch
 * the entry, which a thief need not have told them of.
 */
export async function eraseReplacedShares(
  { logs, shares, healing }: Parts,
  place: PeerSurroundings,
  signal: AbortSignal,
) {
  const eraseDue = () => {
    for (const vault of shares.eraseDue()) place.journal.info('erased a replaced share', { vault })
  }
  eraseDue()
  for (const [vault, replaced] of Map.groupBy(shares.unconfirmed(), (one) => one.vault)) {
    const follower = logs.follower(vault)
    const { state } = follower
    if (!(await follower.isConfirmed(state, signal))) continue
    const isOfPresentKey = ({ publicKey }: { publicKey: Uint8Array }) =>
      !state.removal?.purged && equalBytes(publicKey, publicKeyOf(state.committee))
    const mayAllGo = !replaced.some(isOfPresentKey) || (await areSuperseded(healing, place, state, signal))
    // A mend may have put another branch in the log's place meanwhile.
    if (!logs.ledger.has(vault, state.head)) continue
    for (const one of replaced) if (mayAllGo || !isOfPresentKey(one)) shares.confirm(vault, one.shareId)
    eraseDue()
    if (!logs.serves(follower.state)) await place.directory.withdraw(vaultTopic(vault))
  }
}
