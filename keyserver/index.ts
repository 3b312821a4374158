import { messageOf } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { alive, route, serve } from '../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../network/surroundings.ts'
import { repeat } from '../platform/clock.ts'
import { coalesce } from '../platform/turns.ts'
import { scrubDaily } from '../protocol/log/ledger.ts'
import { vaultTopic } from '../protocol/log/protocol.ts'
import { Acceptor } from './acceptor.ts'
import { Bearings } from './bearings.ts'
import { openDatabase } from './database.ts'
import { dealRoute } from './dealing.ts'
import { decryptionRoutes } from './decryption.ts'
import { FolderAge } from './folder-age.ts'
import { logRoutes } from './log-routes.ts'
import { Logs } from './logs.ts'
import { startRecovery } from './recovery/index.ts'
import { riskRoute } from './risk.ts'
import { Room } from './room.ts'
import { shareProofRoute } from './share-proofs.ts'
import { ShareStore } from './share-store.ts'

const measureEveryMs = 5000
const ageEveryMs = 6 * 3_600_000
const firstUpkeepMs = 2000
const maxUpkeepPauseMs = 10 * 60_000

export async function startKeyServer(place: PeerSurroundings): Promise<RunningRole> {
  const stopping = new AbortController()
  const { signal } = stopping
  const complain = (error: unknown) => {
    if (!signal.aborted) place.journal.warn('key server upkeep failed', { reason: messageOf(error) })
  }
  const database = await openDatabase(place)
  const room = new Room(database, place)
  await room.reserve.measure()
  const shares = new ShareStore(database, place, () => logs.ledger)
  const logs: Logs = new Logs(database, shares, place, signal)
  const scrubbing = scrubDaily(logs.ledger, place.clock, signal, complain)
  const bearings = new Bearings(logs, place, signal)
  const acceptor = new Acceptor(logs, bearings, place)
  const recovery = await startRecovery(place, signal)

  const scrub = () => room.reserve.backing(() => shares.scrub()).catch(complain)
  await scrub()

  const age = new FolderAge(database, place.counter)
  const checkAge = async () => {
    if (await age.isOld()) {
      place.journal.warn('the folder is from a backup: each vault waits for word from its other key servers')
      for (const vault of logs.ledger.vaults()) await room.reserve.backing(() => logs.slots.doubt(vault))
    }
    await age.advance()
  }
  await checkAge().catch(complain)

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
  const lookAfter = async (vault: VaultId) => {
    if (logs.ledger.isRotten(vault)) await logs.catchUp(vault)
    const { state } = logs.follower(vault)
    if (!logs.serves(state) || state.removal?.purged) return
    shares.verify(state)
    await bearings.take(vault).catch(() => {})
    await logs.catchUp(vault)
  }
  const upkeep = async () => {
    await scrub()
    logs.setAside.dropDue(place.clock.now())
    for (const vault of new Set([...logs.ledger.vaults(), ...logs.ledger.rottenVaults()]))
      await lookAfter(vault).catch(complain)
    await eraseReplacedShares()
  }
  const keepingUp = repeat(place.clock, pauseMs, signal, upkeep, complain)
  const aging = repeat(place.clock, () => ageEveryMs, signal, checkAge, complain)
  const measuring = repeat(place.clock, () => measureEveryMs, signal, room.reserve.measure, complain)

  const routes = [
    ...logRoutes({ logs, acceptor, bearings, room }, place),
    dealRoute(logs, shares, recovery, room, place),
    shareProofRoute(logs, shares, room, place),
    ...decryptionRoutes({ database, logs, shares, room }, place),
    ...recovery.routes,
    riskRoute(logs.ledger, place),
  ].map((one) => room.backed(one))
  const stopServing = await serve(place, [route(alive, () => ({})), ...routes.map(recovery.unlessBarred)])
  return {
    async stop() {
      stopping.abort()
      await Promise.all([stopServing(), keepingUp, measuring, aging, scrubbing])
      await age
        .advance()
        .catch((error: unknown) => place.journal.warn("cannot advance the TPM's counter", { reason: messageOf(error) }))
      await recovery.close()
      database.close()
    },
  }
}
