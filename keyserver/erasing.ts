import { equalBytes } from '../crypto/bytes.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import { examineShares } from '../protocol/audit/share-audit.ts'
import { fewestHolders } from '../protocol/log/heal-rules.ts'
import { vaultTopic } from '../protocol/log/protocol.ts'
import type { VaultState } from '../protocol/log/state.ts'
import { publicKeyOf } from './logged-keys.ts'
import type { Logs } from './logs.ts'
import type { ShareStore } from './share-store.ts'

/**
 * Whether the present shares make every earlier one of the same key needless. Servers that come back from backups have
 * only the earlier, and if they are many the key must be dealt again from those.
 */
async function areSuperseded(logs: Logs, place: PeerSurroundings, state: VaultState, signal: AbortSignal) {
  const verdicts = await examineShares({ ...place, certificate: undefined }, state, signal)
  const sound = [...verdicts].flatMap(([server, { status }]) => (status === 'sound' ? server : []))
  return sound.length >= fewestHolders(state.committee) && (!logs.serves(state) || sound.includes(place.transport.self))
}

/**
 * A share is the only way into its epochs, so it goes on the same evidence as a piece does. That is gathered at once,
 * since the servers that took over may be gone when a retained share's time is up. Asking for it also makes them fetch
 * the entry, which a thief need not have told them of.
 */
export async function eraseReplacedShares(
  logs: Logs,
  shares: ShareStore,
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
    const mayAllGo = !replaced.some(isOfPresentKey) || (await areSuperseded(logs, place, state, signal))
    // A mend may have put another branch in the log's place meanwhile.
    if (!logs.ledger.has(vault, state.head)) continue
    for (const one of replaced) if (mayAllGo || !isOfPresentKey(one)) shares.confirm(vault, one.shareId)
    eraseDue()
    if (!logs.serves(follower.state)) await place.directory.withdraw(vaultTopic(vault))
  }
}
