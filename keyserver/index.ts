import { messageOf } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { drainEveryMs, reportDrain } from '../network/drain.ts'
import { alive, route, serve } from '../network/rpc.ts'
import type { PeerSurroundings, RunningRole } from '../network/surroundings.ts'
import { repeat } from '../platform/clock.ts'
import { coalesce } from '../platform/turns.ts'
import { scrubDaily } from '../protocol/log/ledger.ts'
import { Acceptor } from './acceptor.ts'
import { Bearings } from './bearings.ts'
import { openDatabase } from './database.ts'
import { dealRoute } from './dealing.ts'
import { decryptionRoutes } from './decryption.ts'
import { remainders } from './draining.ts'
import { eraseReplacedShares } from './erasing.ts'
import { FolderAge } from './folder-age.ts'
import { startHealing } from './healing/index.ts'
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
  const recovery = await startRecovery({ logs, shares }, place, signal)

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

  const healing = startHealing({ logs, shares, bearings, room, recovery }, place, signal, complain)
  const erase = coalesce(() => eraseReplacedShares({ logs, shares, healing }, place, signal))
  logs.onReplaced = () => void erase().catch(complain)

  let rounds = 0
  const pauseMs = () => (rounds++ === 0 ? firstUpkeepMs : Math.min(maxUpkeepPauseMs, place.timings().auditEveryMs))
  const lookAfter = async (vault: VaultId) => {
    if (logs.ledger.isRotten(vault)) await logs.catchUp(vault)
    const { state } = logs.follower(vault)
    if (!recovery.isInUse(state)) return recovery.tidy(state)
    if (!logs.serves(state) && shares.awaitsLog(vault)) await logs.catchUp(vault)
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
    await erase()
  }
  const keepingUp = repeat(place.clock, pauseMs, signal, upkeep, complain)
  const aging = repeat(place.clock, () => ageEveryMs, signal, checkAge, complain)
  const measuring = repeat(place.clock, () => measureEveryMs, signal, room.reserve.measure, complain)
  const tellDrain = () =>
    reportDrain(place.disk, 'keyserver', async () => {
      await erase()
      return remainders({ logs, shares, healing, recovery }, place.clock.now())
    })
  const draining = repeat(place.clock, () => drainEveryMs, signal, tellDrain, complain)

  const routes = [
    ...logRoutes({ logs, acceptor, bearings, room, healing }, place),
    dealRoute(logs, shares, recovery, room, place),
    shareProofRoute(logs, shares, room, place),
    ...decryptionRoutes({ database, logs, shares, room }, place),
    ...recovery.routes,
    riskRoute(logs.ledger, place),
    ...healing.routes,
  ].map((one) => room.backed(one))
  const stopServing = await serve(place, [route(alive, () => ({})), ...routes.map(recovery.unlessBarred)])
  return {
    async stop() {
      stopping.abort()
      await Promise.all([stopServing(), keepingUp, measuring, aging, scrubbing, draining, healing.stopped()])
      await age
        .advance()
        .catch((error: unknown) => place.journal.warn("cannot advance the TPM's counter", { reason: messageOf(error) }))
      await recovery.close()
      database.close()
    },
  }
}
