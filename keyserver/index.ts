import { messageOf } from '../crypto/errors.ts'
import { alive, route, serve } from '../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../network/surroundings.ts'
import { repeat } from '../platform/clock.ts'
import { coalesce } from '../platform/turns.ts'
import { vaultTopic } from '../protocol/log/protocol.ts'
import { Acceptor } from './acceptor.ts'
import { openDatabase } from './database.ts'
import { dealRoute } from './dealing.ts'
import { decryptionRoutes } from './decryption.ts'
import { logRoutes } from './log-routes.ts'
import { Logs } from './logs.ts'
import { startRecovery } from './recovery/index.ts'
import { Room } from './room.ts'
import { shareProofRoute } from './share-proofs.ts'
import { ShareStore } from './share-store.ts'

const measureEveryMs = 5000
const firstUpkeepMs = 2000
const maxUpkeepPauseMs = 10 * 60_000

export async function startKeyServer(place: PeerSurroundings): Promise<RunningRole> {
  const stopping = new AbortController()
  const { signal } = stopping
  const database = await openDatabase(place)
  const room = new Room(database, place)
  await room.reserve.measure()
  const shares = new ShareStore(database, place, () => logs.ledger)
  const logs: Logs = new Logs(database, shares, place, signal)
  const acceptor = new Acceptor(database, logs, place)
  const recovery = await startRecovery(place, signal)
  const complain = (error: unknown) => {
    if (!signal.aborted) place.journal.warn('key server upkeep failed', { reason: messageOf(error) })
  }

  const scrub = () => room.reserve.backing(() => shares.scrub()).catch(complain)
  await scrub()

  // A share is the only way into its epochs, so it goes on the same evidence as a piece does. That is gathered at
  // once, since the servers that took over may be gone when a retained share's time is up. Asking for it also makes
  // them fetch the entry, which a thief need not have told them of.
  const eraseReplacedShares = coalesce(async () => {
    const eraseDue = () => {
      for (const vault of shares.eraseDue()) place.journal.info('erased a replaced share', { vault })
    }
    eraseDue()
    for (const { vault, publicKey } of shares.unconfirmed()) {
      const follower = logs.follower(vault)
      if (!(await follower.isConfirmed(follower.state, signal))) continue
      shares.confirm(vault, publicKey)
      eraseDue()
      if (!logs.serves(follower.state)) await place.directory.withdraw(vaultTopic(vault))
    }
  })
  logs.onReplaced = () => void eraseReplacedShares().catch(complain)

  let rounds = 0
  const pauseMs = () => (rounds++ === 0 ? firstUpkeepMs : Math.min(maxUpkeepPauseMs, place.timings().auditEveryMs))
  const upkeep = async () => {
    await scrub()
    for (const vault of logs.ledger.vaults()) {
      const { state } = logs.follower(vault)
      if (!logs.serves(state) || state.removal?.purged) continue
      shares.verify(state)
      await logs.catchUp(vault)
    }
    await eraseReplacedShares()
  }
  const keepingUp = repeat(place.clock, pauseMs, signal, upkeep, complain)
  const measuring = repeat(place.clock, () => measureEveryMs, signal, room.reserve.measure, complain)

  const routes = [
    ...logRoutes(logs, acceptor, room, place),
    dealRoute(logs, shares, recovery, room, place),
    shareProofRoute(logs, shares, room, place),
    ...decryptionRoutes({ database, logs, acceptor, shares, room }, place),
    ...recovery.routes,
  ].map((one) => room.backed(one))
  const stopServing = await serve(place, [route(alive, () => ({})), ...routes.map(recovery.unlessBarred)])
  return {
    async stop() {
      stopping.abort()
      await Promise.all([stopServing(), keepingUp, measuring])
      await recovery.close()
      database.close()
    },
  }
}
